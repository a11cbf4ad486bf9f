// `fifo` and `lru`: store everything in one stream, and reclaim whole containers in queue order.

#include "policies/index_lists.h"
#include "policies/online/recipes.h"

namespace tenure {
namespace {

class ContainerQueuePolicy final : public Policy {
 public:
  ContainerQueuePolicy(CacheShape shape, bool hits_refresh)
      : shape_(shape),
        hits_refresh_(hits_refresh),
        queue_(shape.containers, 2),
        live_(shape.containers) {}

  [[nodiscard]] uint32_t streams() const override { return 1; }

  Verdict admit(const Access& access) override {
    if (hits_refresh_ && access.slot && access.kind != Access::Kind::kWrite) {
      const uint32_t container = raw(shape_.container_of(*access.slot));
      if (queue_.contains(container)) queue_.push_back(kInUse, container);
    }
    return {.store = true};
  }

  void placed(Slot slot, BlockKey /*key*/, Placement /*placement*/, Arrival /*arrival*/) override {
    ++live_[raw(shape_.container_of(slot))];
  }

  void removed(Slot slot, BlockKey /*key*/, Departure /*departure*/) override {
    const uint32_t container = raw(shape_.container_of(slot));
    if (--live_[container] == 0 && queue_.contains(container)) queue_.push_back(kDead, container);
  }

  void sealed(ContainerId container, Stream /*stream*/) override {
    queue_.push_back(live_[raw(container)] == 0 ? kDead : kInUse, raw(container));
  }

  ContainerId choose_victim() override {
    return ContainerId{queue_.pop_front(queue_.empty(kDead) ? kInUse : kDead)};
  }

  Verdict keep(Slot /*slot*/, BlockKey /*key*/) override { return {}; }

 private:
  static constexpr uint32_t kInUse = 0;
  static constexpr uint32_t kDead = 1;  ///< No live block: reclaiming it loses nothing.

  CacheShape shape_;
  bool hits_refresh_;
  IndexLists queue_;
  LargeArray<uint32_t> live_;
};

PolicyRecipe container_queue_recipe(const char* name, bool hits_refresh) {
  return {.name = name,
          .make =
              [hits_refresh](const PolicyContext& context) {
                return std::make_unique<ContainerQueuePolicy>(context.shape, hits_refresh);
              },
          .memory =
              [](const CacheShape& shape) {
                return Bytes{IndexLists::memory(shape.containers) +
                             shape.containers * sizeof(uint32_t)};
              }};
}

}  // namespace

PolicyRecipe fifo_recipe(ParameterReader& /*parameters*/) {
  return container_queue_recipe("fifo", false);
}

PolicyRecipe lru_recipe(ParameterReader& /*parameters*/) {
  return container_queue_recipe("lru", true);
}

}  // namespace tenure
