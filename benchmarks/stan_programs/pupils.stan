// Right and wrong answers, with an ability for each pupil and two traits of each item.
data {
  int n, groups, items;
  array[n] int group, item, y;
}
parameters {
  real level;
  vector<lower=0>[2] spreads;
  vector[groups] ability;
  vector<offset=level, multiplier=spreads[1]>[items] difficulty;
  vector<multiplier=spreads[2]>[items] log_slope;
}
model {
  level ~ normal(0, 2);
  spreads ~ std_normal();
  ability ~ std_normal();
  difficulty ~ normal(level, spreads[1]);
  log_slope ~ normal(0, spreads[2]);
  y ~ bernoulli_logit(exp(log_slope)[item] .* ability[group] - difficulty[item]);
}
