// Counts, whose log rate is a centred random walk.
data {
  int n, groups;
  array[n] int group, y;
}
parameters {
  real<lower=0> spread;
  vector[groups] log_rate;
}
model {
  spread ~ std_normal();
  log_rate[1] ~ normal(0, 3);
  log_rate[2:] ~ normal(log_rate[:groups - 1], spread);
  y ~ poisson_log(log_rate[group]);
}
