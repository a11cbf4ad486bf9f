#pragma once

#include <array>
#include <cstdint>
#include <string_view>

#include "base/units.h"

namespace tenure {

enum class Mode : uint8_t { kWriteThrough, kWriteBack, kWriteAround, kPassThrough };

inline constexpr std::array<std::string_view, 4> kModeNames = {"write-through", "write-back",
                                                               "write-around", "pass-through"};

constexpr std::string_view mode_name(Mode mode) { return kModeNames.at(raw(mode)); }

}  // namespace tenure
