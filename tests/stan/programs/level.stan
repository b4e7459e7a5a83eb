// A level that walks at random, with an effect that starts late. All is Gaussian.
data {
  int n;
  vector[n] y, is_late;
  matrix[0, 2] unused;
}
parameters {
  vector[n] step;
  real effect;
}
model {
  vector[n] centre = cumulative_sum(step) + effect * is_late;
  step ~ normal(0, 0.5);
  effect ~ normal(0, 10);
  y ~ normal(centre, 1);
}
generated quantities {
  array[n] vector<upper=0>[1] log_lik;
  array[n] int visits;
  int busy = 0;
  {
    vector[n] centre = cumulative_sum(step), spare;
    for (t in 1:n) {
      if (is_late[t] == 1) centre[t] += effect;
      else spare[t] = normal_rng(0, 1);
      log_lik[t, 1] = normal_lpdf(y[t] | centre[t], 1);  // This is y's own factor.
      // This fails at a high level, and takes all the generated quantities with it.
      visits[t] = poisson_log_rng(centre[t] + 10);
      if (visits[t] > 100) busy += 1;
    }
  }
}
