#pragma once

#include <cstdint>
#include <span>
#include <utility>
#include <vector>

#include "policies/damage.h"

// Proactive retention-aware caching (Shukla and Abouzeid, INFOCOM 2017). At the start of a frame
// of time slots, each of several caches loads files of one size, and keeps each for a planned
// number of slots. The plan weighs the cost of storage against that of downloads.

namespace tenure {

/// A number for each file at each node.
class FileNodeTable {
 public:
  FileNodeTable(size_t files, size_t nodes) : nodes_(nodes), cells_(files * nodes) {}

  [[nodiscard]] size_t files() const { return cells_.size() / nodes_; }
  [[nodiscard]] size_t nodes() const { return nodes_; }
  std::span<double> operator[](size_t file) { return {&cells_[file * nodes_], nodes_}; }
  std::span<const double> operator[](size_t file) const { return {&cells_[file * nodes_], nodes_}; }

 private:
  size_t nodes_;
  std::vector<double> cells_;
};

struct PracModel {
  uint32_t slots = 24;
  double storage_weight = 0.1;  ///< The paper's alpha.
  DamagePolynomial storage_cost{{1.0}};
  bool multicast = true;  ///< One download serves every node that asks in the same slot.
};

/// Expected, per slot.
struct PracCost {
  double storage = 0;
  double download = 0;

  [[nodiscard]] double total() const { return storage + download; }
};

enum class Rounding : uint8_t {
  kExact,   ///< The best whole numbers of slots.
  kRandom,  ///< The paper's Mix-Rounding of the relaxed solution.
  kNone,    ///< The relaxed solution.
};

/// Retentions are in slots, and 0 means not stored. Capacities are in files, one for each node.
class Prac {
 public:
  /// `probability` is that of a request in one slot. It must outlive this.
  Prac(const FileNodeTable& probability, PracModel model)
      : probability_(probability), model_(std::move(model)) {}

  [[nodiscard]] PracCost cost(const FileNodeTable& retention) const;

  /// The best retentions for caches of unlimited size.
  [[nodiscard]] FileNodeTable solve(Rounding rounding, uint64_t seed = 1) const;
  /// The paper's Fill-Cache: takes the file that is missed least out of every overfull node, until
  /// none is overfull. Then it plans such a file again for the nodes that still have it.
  [[nodiscard]] FileNodeTable fill_cache(FileNodeTable retention,
                                         std::span<const uint64_t> capacity) const;
  /// Each node keeps those of its files that it asks for most.
  [[nodiscard]] FileNodeTable fill_by_popularity(FileNodeTable retention,
                                                 std::span<const uint64_t> capacity) const;
  /// Not in the paper. Lets each node in turn choose its best files and retentions given the
  /// others', until none can do better or four rounds have passed. The plan must fit, and be in
  /// whole slots. It never gets worse.
  [[nodiscard]] FileNodeTable refine(FileNodeTable retention,
                                     std::span<const uint64_t> capacity) const;
  /// The baseline: files stay for the whole frame, and only downloads are minimised.
  [[nodiscard]] FileNodeTable retention_unaware(std::span<const uint64_t> capacity) const;

 private:
  [[nodiscard]] PracCost file_cost(size_t file, std::span<const double> retention) const;
  /// Plans for the nodes whose `retention` is not 0, and leaves the others without the file.
  void solve_file(size_t file, bool whole_slots, std::span<double> retention) const;
  [[nodiscard]] double best_retention(double saving_per_slot, bool whole_slots) const;
  /// The retention that is best for one node while the others keep theirs, and what it saves.
  [[nodiscard]] std::pair<double, double> best_reply(size_t file, size_t node,
                                                     std::span<const double> retention) const;
  /// Takes files out of all the `overfull` nodes until one of them fits.
  void relieve(FileNodeTable& retention, std::span<const size_t> overfull,
               std::span<int64_t> excess, std::vector<bool>& reduced) const;

  const FileNodeTable& probability_;
  PracModel model_;
};

}  // namespace tenure
