vector unit_terms(vector y, vector mu) {
  return -(square(y - mu) + log(2 * pi())) / 2;
}
