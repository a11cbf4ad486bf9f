#include "ftl/shards/balancer.h"

#include <algorithm>
#include <limits>

#include "base/log.h"

namespace tenure {
namespace {

/// What a member that is ahead in wear may write. The policy raises its price to suit.
constexpr BudgetSpec kHeldBackBudget{BudgetSpec::Kind::kShareOfTraffic, 0.2};
constexpr double kHoldBackAt = 1.10;  // Times the wear of the least worn member.
constexpr double kReleaseAt = 1.03;

struct ShardAccount {
  double balance = 0;
  double written = 0;
};

BudgetSpec budget_now(const ShardSet& set, size_t shard) {
  if (set.held_back[set.plan().member_of(shard)]) return kHeldBackBudget;
  return ShardSet::budget_for(set.plan(), shard, set.options.budget);
}

Task<Status> read_account(Shard& shard, ShardAccount& account) {
  account = {shard.budget().balance(), static_cast<double>(shard.lifetime_written().count)};
  co_return Status();
}

Task<Status> transfer_budget(Shard& shard, double bytes) {
  shard.budget().transfer(bytes);
  co_return Status();
}

/// Half of the way to equal balances. The transfers add up to nothing within each member.
std::vector<double> plan_transfers(const CachePlan& plan,
                                   const std::vector<ShardAccount>& accounts) {
  std::vector<double> mean(plan.layouts.size());
  for (size_t shard = 0; shard < accounts.size(); ++shard) {
    mean[plan.member_of(shard)] +=
        accounts[shard].balance / static_cast<double>(plan.shards_on(plan.member_of(shard)));
  }
  std::vector<double> transfers;
  for (size_t shard = 0; shard < accounts.size(); ++shard)
    transfers.push_back((mean[plan.member_of(shard)] - accounts[shard].balance) / 2);
  return transfers;
}

// Stripes already follow endurance, so this acts only on a skewed load. A budget of the operator's
// is divided by endurance too, and needs no help. Returns whether anything changed.
bool judge_wear(ShardSet& set, const std::vector<ShardAccount>& accounts) {
  const CachePlan& plan = set.plan();
  std::vector<double> written(plan.layouts.size());
  std::vector<double> share(written.size());
  for (size_t shard = 0; shard < accounts.size(); ++shard) {
    written[plan.member_of(shard)] += accounts[shard].written;
    share[plan.member_of(shard)] += plan.share_of(shard);
  }
  double least = std::numeric_limits<double>::max();
  for (size_t member = 0; member < written.size(); ++member) {
    if (set.slices.members().has(member)) least = std::min(least, written[member] / share[member]);
  }
  // The first fills of a cache are too few to judge by.
  least = std::max(least, 4 * static_cast<double>(plan.data_size().count));
  bool changed = false;
  for (size_t member = 0; member < written.size(); ++member) {
    const bool ahead = set.options.budget.kind == BudgetSpec::Kind::kUnlimited &&
                       written[member] / share[member] >
                           least * (set.held_back[member] ? kReleaseAt : kHoldBackAt);
    if (ahead == set.held_back[member]) continue;
    log_info("{} {}", set.slices.members().ssd(member, 0).name,
             ahead ? "wears faster than the other SSDs, and admits less for now"
                   : "admits freely again");
    set.held_back[member] = ahead;
    changed = true;
  }
  return changed;
}

Task<> share_costs(ShardSet& set, size_t thread) {
  std::vector<DiskCost> costs;
  for (const auto& volume : set.volumes) costs.push_back(volume->metered.cost());
  co_await set.home.hop_to(*set.loops[thread]);
  for (size_t i = 0; i < costs.size(); ++i) set.volumes[i]->lanes[thread].cost = costs[i];
  co_await set.loops[thread]->hop_to(set.home);
}

}  // namespace

void apply_budgets(ShardSet& set) {
  for (size_t shard = 0; shard < set.shards.size(); ++shard) {
    const BudgetSpec budget = budget_now(set, shard);
    set.loop_of(shard).call_and_wait([&] { set.shards[shard]->budget().set_spec(budget); });
  }
}

// None of these steps can fail.
Task<> keep_in_balance(ShardSet& set) {
  std::vector<ShardAccount> accounts(set.shards.size());
  const auto read = [&](size_t shard) { return read_account(*set.shards[shard], accounts[shard]); };
  while (!set.stopping) {
    for (size_t thread = 1; thread < set.loops.size(); ++thread) co_await share_costs(set, thread);
    static_cast<void>(co_await set.on_all(read));
    const std::vector<double> transfers = plan_transfers(set.plan(), accounts);
    const auto transfer = [&](size_t shard) {
      return transfer_budget(*set.shards[shard], transfers[shard]);
    };
    static_cast<void>(co_await set.on_all(transfer));
    if (set.held_back.size() > 1 && judge_wear(set, accounts)) apply_budgets(set);
    if (!set.stopping) co_await set.stop_signal.wait_for(std::chrono::seconds(1));
  }
}

}  // namespace tenure
