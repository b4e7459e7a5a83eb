// Cures, with a non-centred effect for each clinic, and the terms that loo needs.
data {
  int n, groups;
  array[n] int group, y;
  vector[n] x;
}
parameters {
  vector[2] line;
  real<lower=0> spread;
  vector[groups] z;
}
transformed parameters {
  vector[groups] effect = spread * z;
}
model {
  line ~ normal(0, 2);
  spread ~ std_normal();
  z ~ std_normal();
  y ~ bernoulli_logit(line[1] + line[2] * x + effect[group]);
}
generated quantities {
  vector[n] log_lik;
  for (i in 1:n)
    log_lik[i] = bernoulli_logit_lpmf(y[i] | line[1] + line[2] * x[i] + effect[group[i]]);
}
