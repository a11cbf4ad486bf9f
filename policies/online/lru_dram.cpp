#include "policies/index_lists.h"
#include "policies/registry.h"

namespace tenure {
namespace {

class LruDramPolicy final : public DramPolicy {
 public:
  explicit LruDramPolicy(uint32_t frames) : order_(frames, 1) {}

  bool wants(const Access& access) override {
    if (access.frame && order_.contains(raw(*access.frame))) {
      order_.push_back(0, raw(*access.frame));
    }
    return true;
  }

  std::optional<Eviction> evict(uint32_t free_frames) override {
    if (free_frames > 0 || order_.empty(0)) return std::nullopt;
    return Eviction{.frame = Frame{order_.front(0)}};
  }

  void placed(Frame frame, BlockKey /*key*/) override { order_.push_back(0, raw(frame)); }
  void removed(Frame frame, BlockKey /*key*/) override { order_.remove(raw(frame)); }

 private:
  IndexLists order_;
};

}  // namespace

std::unique_ptr<DramPolicy> make_lru_dram_policy(uint32_t frames) {
  return std::make_unique<LruDramPolicy>(frames);
}

}  // namespace tenure
