// Counts, with a non-centred effect for each of a thousand shops.
data {
  int n, groups;
  array[n] int group, y;
}
parameters {
  real level;
  real<lower=0> spread;
  vector<offset=level, multiplier=spread>[groups] log_rate;
}
model {
  level ~ normal(0, 2);
  spread ~ std_normal();
  log_rate ~ normal(level, spread);
  y ~ poisson_log(log_rate[group]);
}
