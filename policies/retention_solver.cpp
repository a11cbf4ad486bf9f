#include "policies/retention_solver.h"

#include <algorithm>
#include <cmath>
#include <limits>

#include "base/result.h"

namespace tenure {
namespace {

constexpr double kForEver = std::numeric_limits<double>::infinity();

struct Marginal {
  double value = 0;
  double slope = 0;  ///< By the retention.
};

/// The derivative of a file's damage rate by its hit probability, less the constant a1:
/// the sum over k >= 2 of a_k k! (k R^(k-1) + (k-1) rate R^k).
Marginal marginal_damage(std::span<const double> coefficients, double rate, double retention) {
  Marginal sum;
  double scale = 1;  // k! R^(k-2)
  for (size_t degree = 2; degree <= coefficients.size(); ++degree) {
    const auto k = static_cast<double>(degree);
    scale *= degree == 2 ? k : k * retention;
    const double term = coefficients[degree - 1] * scale;
    sum.value += term * retention * (k + (k - 1) * rate * retention);
    sum.slope += term * k * (k - 1) * (1 + rate * retention);
  }
  return sum;
}

/// A retention at which one term alone reaches `target`, so the root is at or below it.
double retention_bound(std::span<const double> coefficients, double rate, double target) {
  double bound = kForEver;
  double factorial = 1;
  for (size_t degree = 2; degree <= coefficients.size(); ++degree) {
    const auto k = static_cast<double>(degree);
    factorial *= k;
    if (coefficients[degree - 1] == 0) continue;
    const double share = target / (coefficients[degree - 1] * factorial);
    bound = std::min(
        {bound, std::pow(share / k, 1 / (k - 1)), std::pow(share / ((k - 1) * rate), 1 / k)});
  }
  return bound;
}

RetentionPlan plan_at_multiplier(std::span<const RateClass> classes, const DamagePolynomial& damage,
                                 double multiplier, double total_rate) {
  RetentionPlan plan;
  for (const RateClass& files : classes) {
    const double retention = retention_at_multiplier(damage, files.rate, multiplier);
    const double miss = 1 / (1 + files.rate * retention);
    plan.hit_probability.push_back(1 - miss);
    plan.miss_ratio += miss * files.rate * files.files / total_rate;
  }
  return plan;
}

void add_retentions_and_damage(RetentionPlan& plan, std::span<const RateClass> classes,
                               const DamagePolynomial& damage, double total_rate) {
  for (size_t i = 0; i < classes.size(); ++i) {
    const double hit = plan.hit_probability[i];
    const double rate = classes[i].rate;
    double retention = 0;
    if (hit > 0) retention = hit < 1 ? hit / (rate * (1 - hit)) : kForEver;
    plan.mean_retention.push_back(retention);
    // Under a linear polynomial, ever rarer writes of ever longer retention have a finite limit.
    const double per_time = damage.linear() || hit >= 1
                                ? damage.coefficients()[0] * hit
                                : rate * (1 - hit) * damage.expected(retention);
    plan.damage += per_time * classes[i].files / total_rate;
  }
}

}  // namespace

double retention_at_multiplier(const DamagePolynomial& damage, double rate, double multiplier) {
  const std::span<const double> coefficients = damage.coefficients();
  const double target = multiplier * rate - coefficients[0];
  if (target <= 0) return 0;
  if (damage.linear()) return kForEver;
  // The function is convex and rising, so Newton's steps from above never overshoot.
  double retention = retention_bound(coefficients, rate, target);
  for (int step = 0; step < 50; ++step) {
    const Marginal marginal = marginal_damage(coefficients, rate, retention);
    const double change = (marginal.value - target) / marginal.slope;
    if (!std::isfinite(change) || change <= retention * 1e-12) break;
    retention -= change;
  }
  return retention;
}

RetentionPlan solve_retentions(std::span<const RateClass> classes, const DamagePolynomial& damage,
                               double delta) {
  TENURE_CHECK(delta > 0 && delta <= 1);
  double total_rate = 0;
  for (const RateClass& files : classes) total_rate += files.rate * files.files;
  if (total_rate <= 0) {
    const std::vector<double> zeroes(classes.size());
    return {.mean_retention = zeroes, .hit_probability = zeroes};
  }

  double low = -300;  // Logarithms of the multiplier.
  double high = 300;
  for (int step = 0; step < 48; ++step) {
    const double middle = (low + high) / 2;
    const double misses =
        plan_at_multiplier(classes, damage, std::exp(middle), total_rate).miss_ratio;
    (misses > delta ? low : high) = middle;
  }

  // A linear polynomial makes the miss ratio jump. Blending both sides meets delta exactly.
  const RetentionPlan below = plan_at_multiplier(classes, damage, std::exp(low), total_rate);
  RetentionPlan plan = plan_at_multiplier(classes, damage, std::exp(high), total_rate);
  const double jump = below.miss_ratio - plan.miss_ratio;
  const double blend = jump > 0 ? std::clamp((delta - plan.miss_ratio) / jump, 0.0, 1.0) : 0;
  for (size_t i = 0; i < classes.size(); ++i) {
    plan.hit_probability[i] = std::lerp(plan.hit_probability[i], below.hit_probability[i], blend);
  }
  plan.miss_ratio += blend * jump;
  add_retentions_and_damage(plan, classes, damage, total_rate);
  return plan;
}

}  // namespace tenure
