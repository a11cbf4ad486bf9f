#include "io/task.h"

namespace tenure {

void* PooledFrame::allocate(size_t size) {
  if (size / kStep >= kClasses) return ::operator new(size);
  // The lists have no destructor of their own, which would put a check before each use of them.
  struct Sweeper {
    ~Sweeper() {
      for (Free*& head : lists) {
        while (head != nullptr) release(std::exchange(head, head->next));
      }
    }
  };
  thread_local const Sweeper at_thread_exit;
  return ::operator new((size / kStep + 1) * kStep);
}

void PooledFrame::release(void* frame) { ::operator delete(frame); }

}  // namespace tenure
