#include "policies/offline/prac.h"

#include <algorithm>
#include <boost/container/small_vector.hpp>
#include <cmath>
#include <numeric>
#include <utility>

#include "base/random.h"

namespace tenure {
namespace {

constexpr int kMaxRefinements = 4;

template <typename T>
using PerNode = boost::container::small_vector<T, 64>;

PerNode<size_t> nodes_ascending(std::span<const double> value) {
  PerNode<size_t> order(value.size());
  std::iota(order.begin(), order.end(), 0);
  std::ranges::sort(order, {}, [value](size_t node) { return std::pair(value[node], node); });
  return order;
}

/// The expected downloads in one slot, for a growing set of nodes that lack a file.
class DownloadRate {
 public:
  explicit DownloadRate(bool multicast) : multicast_(multicast) {}

  /// Returns the increase.
  double add(double probability) {
    const double increase = multicast_ ? probability * (1 - rate_) : probability;
    rate_ += increase;
    return increase;
  }
  [[nodiscard]] double rate() const { return rate_; }

 private:
  bool multicast_;
  double rate_ = 0;
};

/// Neighbours in the order of probability that must share one retention.
struct NodePool {
  double saving = 0;
  size_t nodes = 0;

  [[nodiscard]] double mean() const { return saving / static_cast<double>(nodes); }
};

double marginal_storage(const DamagePolynomial& cost, double retention) {
  const std::span<const double> coefficients = cost.coefficients();
  double slope = 0;
  for (size_t power = coefficients.size(); power > 0; --power) {
    slope = slope * retention + static_cast<double>(power) * coefficients[power - 1];
  }
  return slope;
}

double mix_round(double retention, Random& random) {
  const double whole = std::floor(retention);
  return whole > 0 && random.chance(retention - whole) ? whole + 1 : whole;
}

/// Leaves the node only the `count` files with the lowest keys.
void keep_first(std::vector<std::pair<double, size_t>> keyed_files, uint64_t count, size_t node,
                FileNodeTable& retention) {
  std::ranges::sort(keyed_files);
  for (uint64_t rank = count; rank < keyed_files.size(); ++rank) {
    retention[keyed_files[rank].second][node] = 0;
  }
}

}  // namespace

PracCost Prac::file_cost(size_t file, std::span<const double> retention) const {
  PracCost cost;
  DownloadRate downloads(model_.multicast);
  for (const size_t node : nodes_ascending(retention)) {
    cost.storage += model_.storage_weight * model_.storage_cost(retention[node]) / model_.slots;
    cost.download += downloads.add(probability_[file][node]) * (1 - retention[node] / model_.slots);
  }
  return cost;
}

PracCost Prac::cost(const FileNodeTable& retention) const {
  PracCost total;
  for (size_t file = 0; file < retention.files(); ++file) {
    const PracCost one = file_cost(file, retention[file]);
    total.storage += one.storage;
    total.download += one.download;
  }
  return total;
}

double Prac::best_retention(double saving_per_slot, bool whole_slots) const {
  const auto worth_more = [&](double retention) {
    const double extra = whole_slots
                             ? model_.storage_cost(retention + 1) - model_.storage_cost(retention)
                             : marginal_storage(model_.storage_cost, retention);
    return saving_per_slot > model_.storage_weight * extra;
  };
  if (!worth_more(0)) return 0;
  double low = 0;
  double high = model_.slots;
  while (high - low > (whole_slots ? 1 : 1e-9)) {
    const double middle = whole_slots ? std::floor((low + high) / 2) : (low + high) / 2;
    (worth_more(middle) ? low : high) = middle;
  }
  return high;
}

void Prac::solve_file(size_t file, bool whole_slots, std::span<double> retention) const {
  const std::span<const double> probability = probability_[file];
  DownloadRate downloads(model_.multicast);
  PerNode<size_t> candidates;
  for (const size_t node : nodes_ascending(probability)) {
    if (retention[node] > 0) {
      candidates.push_back(node);
    } else {
      downloads.add(probability[node]);
    }
  }
  // Retentions rise with probability (theorem 2) but savings need not, so neighbours that would
  // break the order are pooled.
  PerNode<NodePool> pools;
  for (const size_t node : candidates) {
    NodePool pool{.saving = downloads.add(probability[node]), .nodes = 1};
    for (; !pools.empty() && pools.back().mean() >= pool.mean(); pools.pop_back()) {
      pool.saving += pools.back().saving;
      pool.nodes += pools.back().nodes;
    }
    pools.push_back(pool);
  }
  auto node = candidates.begin();
  for (const NodePool& pool : pools) {
    const double shared = best_retention(pool.mean(), whole_slots);
    for (size_t count = 0; count < pool.nodes; ++count) retention[*node++] = shared;
  }
}

FileNodeTable Prac::solve(Rounding rounding, uint64_t seed) const {
  FileNodeTable retention(probability_.files(), probability_.nodes());
  Random random(seed);
  for (size_t file = 0; file < retention.files(); ++file) {
    std::ranges::fill(retention[file], model_.slots);
    solve_file(file, rounding == Rounding::kExact, retention[file]);
    if (rounding != Rounding::kRandom) continue;
    for (double& slots : retention[file]) slots = mix_round(slots, random);
  }
  return retention;
}

void Prac::relieve(FileNodeTable& retention, std::span<const size_t> overfull,
                   std::span<int64_t> excess, std::vector<bool>& reduced) const {
  // A file's loss depends only on the set of overfull nodes, so one ranking serves until that
  // set changes.
  std::vector<std::pair<double, size_t>> losses;
  std::vector<double> without;
  for (size_t file = 0; file < retention.files(); ++file) {
    without.assign(retention[file].begin(), retention[file].end());
    for (const size_t node : overfull) without[node] = 0;
    if (std::ranges::equal(without, retention[file])) continue;
    losses.emplace_back(file_cost(file, without).total() - file_cost(file, retention[file]).total(),
                        file);
  }
  std::ranges::sort(losses);
  for (const auto& [loss, file] : losses) {
    reduced[file] = true;
    bool one_fits = false;
    for (const size_t node : overfull) {
      if (std::exchange(retention[file][node], 0) > 0 && --excess[node] == 0) one_fits = true;
    }
    if (one_fits) return;
  }
}

FileNodeTable Prac::fill_cache(FileNodeTable retention, std::span<const uint64_t> capacity) const {
  std::vector<int64_t> excess(retention.nodes());
  for (size_t node = 0; node < retention.nodes(); ++node) {
    excess[node] = -static_cast<int64_t>(std::min<uint64_t>(capacity[node], retention.files()));
    for (size_t file = 0; file < retention.files(); ++file) {
      if (retention[file][node] > 0) ++excess[node];
    }
  }
  std::vector<bool> reduced(retention.files());
  while (true) {
    std::vector<size_t> overfull;
    for (size_t node = 0; node < retention.nodes(); ++node) {
      if (excess[node] > 0) overfull.push_back(node);
    }
    if (overfull.empty()) break;
    relieve(retention, overfull, excess, reduced);
  }
  for (size_t file = 0; file < retention.files(); ++file) {
    if (reduced[file]) solve_file(file, true, retention[file]);
  }
  return retention;
}

FileNodeTable Prac::fill_by_popularity(FileNodeTable retention,
                                       std::span<const uint64_t> capacity) const {
  for (size_t node = 0; node < retention.nodes(); ++node) {
    std::vector<std::pair<double, size_t>> stored;
    for (size_t file = 0; file < retention.files(); ++file) {
      if (retention[file][node] > 0) stored.emplace_back(-probability_[file][node], file);
    }
    keep_first(std::move(stored), capacity[node], node, retention);
  }
  return retention;
}

std::pair<double, double> Prac::best_reply(size_t file, size_t node,
                                           std::span<const double> retention) const {
  const std::span<const double> probability = probability_[file];
  if (probability[node] == 0) return {0, 0};
  // Each further slot saves no more than the last, since more of the others lack the file by then.
  DownloadRate others(model_.multicast);
  double slots = 0;
  double saved = 0;
  const auto extend_to = [&](double limit) {
    const double saving = DownloadRate(others).add(probability[node]);
    const double reached = std::clamp(best_retention(saving, true), slots, limit);
    saved += saving * (reached - slots);
    slots = reached;
    return reached == limit;
  };
  bool growing = true;
  for (const size_t other : nodes_ascending(retention)) {
    if (other == node) continue;
    if (retention[other] > slots) growing = extend_to(retention[other]);
    if (!growing) break;
    others.add(probability[other]);
  }
  if (growing) extend_to(model_.slots);
  return {slots, saved - model_.storage_weight * model_.storage_cost(slots)};
}

FileNodeTable Prac::refine(FileNodeTable retention, std::span<const uint64_t> capacity) const {
  double before = cost(retention).total();
  for (int round = 0; round < kMaxRefinements; ++round) {
    for (size_t node = 0; node < retention.nodes(); ++node) {
      std::vector<std::pair<double, size_t>> gains;
      for (size_t file = 0; file < retention.files(); ++file) {
        const auto [slots, gain] = best_reply(file, node, retention[file]);
        retention[file][node] = slots;
        if (slots > 0) gains.emplace_back(-gain, file);
      }
      keep_first(std::move(gains), capacity[node], node, retention);
    }
    const double after = cost(retention).total();
    if (after >= std::exchange(before, after)) break;
  }
  return retention;
}

FileNodeTable Prac::retention_unaware(std::span<const uint64_t> capacity) const {
  PracModel free_storage = model_;
  free_storage.storage_weight = 0;
  const Prac unaware(probability_, free_storage);
  return unaware.fill_cache(unaware.solve(Rounding::kExact), capacity);
}

}  // namespace tenure
