#include "base/result.h"

#include <cstdio>
#include <cstdlib>
#include <system_error>

namespace tenure {

Status Status::from_errno(int code, const std::string& what) {
  return {code, what + ": " + std::generic_category().message(code)};
}

void check_failed(const char* condition, const char* file, int line) {
  std::fprintf(stderr, "tenure: internal check failed at %s:%d: %s\n", file, line, condition);
  std::abort();
}

}  // namespace tenure
