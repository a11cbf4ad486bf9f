#include "io/task.h"

#include <array>
#include <new>

namespace tenure {
namespace {

#ifdef __SANITIZE_ADDRESS__
constexpr size_t kFrameClasses = 0;  // Reuse would hide a frame's use after its end.
#else
constexpr size_t kFrameClasses = 128;
#endif
constexpr size_t kFrameStep = 128;

struct FreeFrame {
  FreeFrame* next;
};

struct FrameLists {
  ~FrameLists() {
    for (FreeFrame*& head : heads) {
      while (head != nullptr) ::operator delete(std::exchange(head, head->next));
    }
  }
  std::array<FreeFrame*, kFrameClasses> heads{};
};

thread_local FrameLists frame_lists;

}  // namespace

void* PooledFrame::operator new(size_t size) {
  const size_t size_class = size / kFrameStep;
  if (size_class >= frame_lists.heads.size()) return ::operator new(size);
  FreeFrame*& head = frame_lists.heads[size_class];
  if (head == nullptr) return ::operator new((size_class + 1) * kFrameStep);
  return std::exchange(head, head->next);
}

void PooledFrame::operator delete(void* frame, size_t size) {
  const size_t size_class = size / kFrameStep;
  if (size_class >= frame_lists.heads.size()) {
    ::operator delete(frame);
    return;
  }
  FreeFrame*& head = frame_lists.heads[size_class];
  head = new (frame) FreeFrame{head};
}

}  // namespace tenure
