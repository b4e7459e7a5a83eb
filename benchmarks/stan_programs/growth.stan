// A line for each child, whose level and slope are correlated and not centred.
data {
  int n, groups;
  array[n] int group;
  vector[n] x, y;
}
parameters {
  vector[2] means;
  vector<lower=0>[2] spreads;
  real<lower=0> noise;
  cholesky_factor_corr[2] root;
  matrix[groups, 2] z;
}
model {
  matrix[groups, 2] lines = z * diag_pre_multiply(spreads, root)';
  means ~ normal(0, 3);
  spreads ~ std_normal();
  noise ~ std_normal();
  root ~ lkj_corr_cholesky(2);
  to_vector(z) ~ std_normal();
  y ~ normal(means[1] + lines[group, 1] + (means[2] + lines[group, 2]) .* x, noise);
}
