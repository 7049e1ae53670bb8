// The true formulas of the reference censuses as one state-space model. The log sizes are integrated out.
#define TMB_LIB_INIT R_init_state_space
#include <TMB.hpp>

enum Kind { RECOVERING, ALLEE, VOLES, FISHERY, HARD_WINTERS };

// The scored curve. `other` is last year's size or the winter.
template <class Type>
Type curve(int kind, const vector<Type>& p, Type n, Type other) {
  switch (kind) {
    case RECOVERING: return p(0) * (1 - pow(n / p(1), p(2)));
    case ALLEE: return p(0) * (1 - n / p(1)) * (n - p(2)) / (n + p(3));
    case VOLES: return p(0) - p(1) * n - p(2) * other / (other + p(3));
    case FISHERY: return p(0) * n * log(p(1) / n);
    default: return p(0) - p(1) * n - p(2) * n * n * exp(p(3) * other);
  }
}

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_INTEGER(kind);
  DATA_VECTOR(count);
  DATA_VECTOR(driver);  // the winter or the catch
  DATA_IVECTOR(age);    // years since the site's first row
  DATA_VECTOR(at_size);
  DATA_VECTOR(at_other);
  PARAMETER_VECTOR(log_p);
  PARAMETER(log_q);
  PARAMETER(log_process_sd);
  PARAMETER(log_error_sd);
  PARAMETER_VECTOR(x);  // the log of what each count measures; a site's first has a flat prior

  vector<Type> p = exp(log_p), n = exp(x);
  Type loglik = 0;
  for (int t = 0; t < count.size(); t++) {
    if (!R_IsNA(asDouble(count(t)))) {
      loglik += kind == ALLEE ? dpois(count(t), n(t), true) : dnorm(log(count(t)), x(t), exp(log_error_sd), true);
    }
    if (age(t) == 0) continue;
    Type other = kind == VOLES ? n(age(t) > 1 ? t - 2 : t - 1) : driver(t - 1);
    Type change = curve(kind, p, n(t - 1), other), expected = x(t - 1) + change;
    if (kind == FISHERY) {
      // A smooth floor, since a trial catch may exceed the stock.
      Type left = n(t - 1) + exp(log_q) * (change - driver(t - 1)), least = Type(0.01) * n(t - 1);
      expected = log((left + sqrt(left * left + least * least)) / 2);
    }
    loglik += dnorm(x(t), expected, exp(log_process_sd), true);
  }

  if (isDouble<Type>::value) {
    vector<Type> estimate(at_size.size());
    for (int k = 0; k < at_size.size(); k++) estimate(k) = curve(kind, p, at_size(k), at_other(k));
    REPORT(estimate);
  }
  return -loglik;
}
