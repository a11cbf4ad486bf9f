#include "replay/trace/generator.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <bit>
#include <cmath>

#include "base/block_key.h"
#include "base/random.h"
#include "base/result.h"
#include "config/values.h"
#include "replay/trace/fields.h"

namespace tenure {
namespace {

constexpr uint64_t kMaxGeneratedRequests = 10'000'000'000;
constexpr uint64_t kMaxGeneratedObjects = uint64_t{1} << 40U;
constexpr double kMaxZipfAlpha = 10;
constexpr Bytes kSizeFromObjects{UINT64_MAX};

/// Draws ranks in constant time and memory, by Hörmann and Derflinger's rejection-inversion:
/// invert the integral of x^-alpha, round, and keep the part of each step that is its true weight.
class ZipfRanks {
 public:
  ZipfRanks(uint64_t ranks, double alpha)
      : ranks_(ranks),
        alpha_(alpha),
        low_(integral(1.5) - 1),
        high_(integral(static_cast<double>(ranks) + 0.5)),
        always_kept_(2 - inverse(integral(2.5) - std::pow(2, -alpha))) {}

  uint64_t draw(Random& random) const {
    if (alpha_ == 0) return 1 + random.below(ranks_);
    while (true) {
      const double area = low_ + random.fraction() * (high_ - low_);
      const double x = inverse(area);
      const double rank = std::clamp(std::round(x), 1.0, static_cast<double>(ranks_));
      if (rank - x <= always_kept_ || area >= integral(rank + 0.5) - std::pow(rank, -alpha_)) {
        return static_cast<uint64_t>(rank);
      }
    }
  }

 private:
  [[nodiscard]] double integral(double x) const {
    const double power = 1 - alpha_;
    return power == 0 ? std::log(x) : std::expm1(power * std::log(x)) / power;
  }
  [[nodiscard]] double inverse(double area) const {
    const double power = 1 - alpha_;
    return std::exp(power == 0 ? area : std::log1p(std::max(power * area, -1.0)) / power);
  }

  uint64_t ranks_;
  double alpha_;
  double low_;
  double high_;
  double always_kept_;
};

/// A permutation of [0, count): a bijection on the next power of two, repeated until it lands
/// inside.
uint64_t scatter_rank(uint64_t index, uint64_t count, uint64_t seed) {
  const auto bits = static_cast<unsigned>(std::bit_width(count - 1));
  const uint64_t mask = (uint64_t{1} << bits) - 1;
  do {
    for (const uint64_t odd : {0x9e3779b97f4a7c15U, 0xbf58476d1ce4e5b9U, 0x94d049bb133111ebU}) {
      index = (index * odd + seed) & mask;
      index ^= index >> (bits / 2 + 1);
    }
  } while (index >= count);
  return index;
}

/// The object at this place in address order.
Extent object_at(const Workload& workload, uint64_t place) {
  const Offset offset{place * workload.max_size.count};
  if (workload.min_size == workload.max_size) return {offset, workload.max_size};
  const bool whole_blocks =
      workload.min_size.count % kBlockSize == 0 && workload.max_size.count % kBlockSize == 0;
  const auto step = static_cast<double>(whole_blocks ? kBlockSize : kSectorSize);
  const double least = static_cast<double>(workload.min_size.count) / step;
  const double beyond = static_cast<double>(workload.max_size.count) / step + 1;
  const double steps =
      least * std::pow(beyond / least, Random(place ^ mix64(workload.seed)).fraction());
  const Bytes size{static_cast<uint64_t>(std::floor(steps) * step)};
  return {offset, std::clamp(size, workload.min_size, workload.max_size)};
}

class GeneratedSource : public TraceSource {
 public:
  explicit GeneratedSource(const Workload& workload)
      : workload_(workload),
        filling_(workload.fill ? workload.objects : 0),
        ranks_(workload.objects, workload.alpha),
        random_(workload.seed) {}

  bool next(TraceRequest& request) override {
    if (issued_ == filling_ + workload_.requests) return false;
    const bool fills = issued_ < filling_;
    request.device = 0;
    request.time = Duration(std::llround(gaps_ * 1e9 / workload_.rate));
    request.extent = fills || workload_.order == Workload::Order::kSequential
                         ? object_at(workload_, issued_ % workload_.objects)
                         : workload_.object(ranks_.draw(random_));
    const bool writes = !fills && random_.chance(workload_.write_share);
    request.op = writes ? TraceOp::kWrite : TraceOp::kRead;
    const bool poisson = workload_.arrivals == Workload::Arrivals::kPoisson;
    gaps_ += poisson ? -std::log1p(-random_.fraction()) : 1;
    ++issued_;
    return true;
  }

 private:
  Workload workload_;
  uint64_t filling_;
  ZipfRanks ranks_;
  Random random_;
  uint64_t issued_ = 0;
  double gaps_ = 0;  // Time so far, in mean gaps.
};

std::optional<Workload> workload_named(std::string_view name) {
  if (name == "zipf") return Workload{};
  if (name == "poisson") return Workload{.arrivals = Workload::Arrivals::kPoisson};
  if (name == "uniform") return Workload{.alpha = 0};
  if (name == "sequential") return Workload{.order = Workload::Order::kSequential};
  return std::nullopt;
}

/// Also takes "1e6".
uint64_t parse_large_count(std::string_view text) {
  const double count = parse_number(text);
  if (count < 0 || count > 1e18 || count != std::floor(count)) return parse_count(text);
  return static_cast<uint64_t>(count);
}

void apply_workload_setting(std::string_view key, std::string_view value, Workload& workload,
                            Bytes& size) {
  constexpr std::array<std::string_view, 9> kKeys = {
      "size", "objects", "requests", "alpha", "writes", "request-size", "rate", "fill", "seed"};
  key = kKeys.at(parse_choice(key, kKeys, "generator setting"));
  if (key == "size") size = parse_size(value);
  if (key == "objects") {
    size = kSizeFromObjects;
    workload.objects = parse_large_count(value);
  }
  if (key == "requests") workload.requests = parse_large_count(value);
  if (key == "alpha") workload.alpha = parse_number(value);
  if (key == "writes") workload.write_share = parse_share(value);
  if (key == "rate") workload.rate = parse_number(value);
  if (key == "fill") workload.fill = parse_boolean(value);
  if (key == "seed") workload.seed = parse_count(value);
  if (key == "request-size") {
    const size_t dots = value.find("..");
    workload.min_size = parse_size(value.substr(0, dots));
    workload.max_size =
        dots == std::string_view::npos ? workload.min_size : parse_size(value.substr(dots + 2));
  }
}

void check_workload(const Workload& workload) {
  const auto require = [](bool holds, const char* rule) {
    if (!holds) throw UsageError(fmt::format("a generator's {}", rule));
  };
  require(workload.min_size > 0_B && workload.min_size <= workload.max_size &&
              workload.max_size <= kMaxTraceRequest && workload.min_size.count % kSectorSize == 0 &&
              workload.max_size.count % kSectorSize == 0,
          "request-size must be a multiple of 512 up to 1GiB, or a range like 4KiB..64KiB");
  require(workload.objects >= 1 && workload.objects <= kMaxGeneratedObjects &&
              workload.objects < BlockKey::kMaxVolumeSize / workload.max_size,
          "size must hold from 1 to 2^40 objects of the request size, in less than 64 PiB");
  require(workload.requests <= kMaxGeneratedRequests &&
              workload.requests + (workload.fill ? workload.objects : 0) <= kMaxGeneratedRequests &&
              (workload.requests > 0 || workload.fill),
          "requests must number from 1 to 10^10");
  require(workload.alpha >= 0 && workload.alpha <= kMaxZipfAlpha, "alpha must be from 0 to 10");
  require(workload.rate >= 1e-3 && workload.rate <= 1e9,
          "rate must be from 0.001 to 10^9 requests a second");
}

}  // namespace

Extent Workload::object(uint64_t rank) const {
  return object_at(*this, scatter_rank(rank - 1, objects, mix64(seed)));
}

std::optional<Workload> parse_workload(std::string_view text) {
  const size_t colon = text.find(':');
  if (colon == std::string_view::npos) return std::nullopt;
  std::optional<Workload> workload = workload_named(normalized(text.substr(0, colon)));
  if (!workload) return std::nullopt;
  Bytes size = 1_GiB;
  Fields settings;
  split_fields(text.substr(colon + 1), ',', settings);
  for (const std::string_view setting : settings) {
    const size_t equals = setting.find('=');
    try {
      if (equals == std::string_view::npos) throw UsageError("write it as KEY=VALUE");
      apply_workload_setting(setting.substr(0, equals), setting.substr(equals + 1), *workload,
                             size);
    } catch (const UsageError& error) {
      throw UsageError(fmt::format("generator setting {}: {}", quote_field(setting), error.what()));
    }
  }
  if (size != kSizeFromObjects && workload->max_size > 0_B)
    workload->objects = size / workload->max_size;
  check_workload(*workload);
  return workload;
}

Trace generate_trace(const Workload& workload, std::string name) {
  check_workload(workload);
  return {std::move(name), kGeneratedFormat,
          [workload] { return std::make_unique<GeneratedSource>(workload); }};
}

}  // namespace tenure
