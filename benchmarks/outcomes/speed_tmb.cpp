// Counts with the mean exp(z), where (I - rho W) z = X b + noise.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);
  DATA_MATRIX(X);
  DATA_SPARSE_MATRIX(W);
  DATA_VECTOR(logdet);  // log|I - rho W| as a polynomial in rho, from the highest power down
  PARAMETER_VECTOR(b);
  PARAMETER(rho);
  PARAMETER(log_sigma);
  PARAMETER_VECTOR(z);
  Type jacobian = 0;
  for (int k = 0; k < logdet.size(); k++) jacobian = jacobian * rho + logdet(k);
  vector<Type> lagged = W * z, trend = X * b;
  vector<Type> noise = z - rho * lagged - trend, rate = exp(z);
  return -jacobian - dnorm(noise, Type(0), exp(log_sigma), true).sum() - dpois(y, rate, true).sum();
}
