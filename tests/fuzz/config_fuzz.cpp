// Any bytes, as a configuration file, give settings or a Failure.

#include <cmath>
#include <cstdint>
#include <set>

#include "base/result.h"
#include "config/config_file.h"
#include "config/text_file.h"
#include "config/values.h"

namespace tenure {
namespace {

void check_accepted(const Settings& settings) {
  std::set<std::string> names;
  for (const BackingSetting& backing : settings.backings) {
    TENURE_CHECK(names.insert(backing.name).second);
    TENURE_CHECK(!backing.name.empty() && backing.name[0] != '.');
    TENURE_CHECK(backing.name.find('/') == std::string::npos);
  }
  TENURE_CHECK(std::isfinite(settings.budget.amount) && settings.budget.amount >= 0);
  TENURE_CHECK(settings.max_dirty_share.value_or(1) > 0 &&
               settings.max_dirty_share.value_or(1) <= 1);
  TENURE_CHECK(settings.max_dirty_age.value_or(Duration(1)) > Duration(0));
}

}  // namespace
}  // namespace tenure

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  tenure::Settings settings;
  try {
    const std::string text =
        tenure::decode_text({reinterpret_cast<const char*>(data), size}, "input");
    settings = tenure::parse_config(text, "folder/input", {"dare.delta", "tenure.copy_forward"});
  } catch (const tenure::Failure&) {
    return 0;
  }
  tenure::check_accepted(settings);
  return 0;
}
