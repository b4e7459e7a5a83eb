// Independent parts, one for each kind of constraint, all with proper densities.
data {
  array[2, 3] int counts;
  real most;
  int picked;
}
parameters {
  array[2] simplex[3] share;
  real<lower=0> top;
  real<lower=0, upper=top> part;
  matrix[2, 3] cells;
  array[2] unit_vector[3] direction;
  vector[0] nothing;
  cholesky_factor_corr[2] root;
  ordered[2] cuts;
  sum_to_zero_vector[3] contrast;
  complex z;
  tuple(real, simplex[2]) pair;
}
transformed parameters {
  real gap = share[1, picked] - share[2, picked];
}
model {
  for (row in 1:2) {
    share[row] ~ dirichlet(rep_vector(1, 3));
    counts[row] ~ multinomial(share[row]);
    cells[row] ~ normal([10 * row + 1, 10 * row + 2, 10 * row + 3], 1);
    // This is the von Mises-Fisher density on the sphere, with a concentration of 8.
    target += 8 * direction[row, row] + log(8 / (4 * pi() * sinh(8)));
  }
  top ~ exponential(1);
  part ~ uniform(0, top);
  if (top > most) reject("top is ", top);
  root ~ lkj_corr_cholesky(2);
  cuts ~ std_normal();
  target += log(2);
  contrast ~ std_normal();
  target += log(2 * pi()) / 2;
  get_real(z) ~ normal(1, 1);
  get_imag(z) ~ normal(-1, 1);
  pair.1 ~ normal(5, 1);
  pair.2 ~ dirichlet([2, 6]');
}
generated quantities {
  int is_ahead = gap > 0;
}
