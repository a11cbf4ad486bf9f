#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>

namespace tenure {

/// Online logistic regression over hashed features. Each weight has its own step, as in AdaGrad,
/// with a floor so that it can follow a load that changes.
class LogisticModel {
 public:
  using Features = std::array<uint16_t, 8>;

  /// The weight for one combination of a few small values.
  template <typename... Values>
  static constexpr uint16_t feature(Values... values) {
    uint64_t packed = 0;
    ((packed = packed << 8U | static_cast<uint8_t>(values)), ...);
    return hashed(packed);
  }
  /// For a value of any size. These have weights apart, as they are many and collide.
  static constexpr uint16_t sparse_feature(uint64_t value) { return kHalf + hashed(value); }

  [[nodiscard]] float predict(const Features& features) const {
    constexpr float kUntrained = -6;
    float sum = kUntrained;
    for (const uint16_t index : features) sum += weights_[index].value;
    return 1 / (1 + std::exp(-std::max(sum, -20.0F)));
  }

  /// `outcome` is from 0 to 1.
  void train(const Features& features, float outcome) {
    constexpr float kStep = 0.07F;
    constexpr float kLeastSquares = 0.01F;
    constexpr float kMostSquares = 10;
    const float error = outcome - predict(features);
    for (const uint16_t index : features) {
      Weight& weight = weights_[index];
      weight.squares = std::min(weight.squares + error * error, kMostSquares);
      weight.value += kStep * error / std::sqrt(weight.squares + kLeastSquares);
    }
  }

 private:
  static constexpr uint32_t kHalfBits = 13;
  static constexpr uint16_t kHalf = 1U << kHalfBits;

  static constexpr uint16_t hashed(uint64_t value) {
    return static_cast<uint16_t>(value * 0x9e3779b97f4a7c15ULL >> (64 - kHalfBits));
  }

  struct Weight {
    float value = 0;
    float squares = 0;  ///< The sum of its squared errors.
  };

  std::array<Weight, size_t{2} * kHalf> weights_{};
};

}  // namespace tenure
