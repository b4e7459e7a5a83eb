// Normal means of some groups, for which everything is known in closed form.
functions {
#include unit_terms.stan
}
data {
  int<lower=0> n, groups;
  vector[n] y;
  array[n] int group;
  real<lower=0> width;
  int is_noisy;
}
transformed data {
  real centre = is_noisy ? normal_rng(0, 1) : 0;
}
parameters {
  vector[groups] mu;
}
model {
  print("This must not reach the pipe.");
  mu ~ normal(centre, width);
  y ~ normal(mu[group], 1);
}
generated quantities {
  vector[n] log_lik = unit_terms(y, mu[group]);
  vector[n] terms = log_lik;
  real next = normal_rng(mu[1], 1);
}
