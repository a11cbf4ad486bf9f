#pragma once

#include <string>
#include <string_view>

#include "base/units.h"

namespace tenure {

/// Text as UTF-8 with LF line ends and no byte order mark, whether it was saved as UTF-8 or
/// UTF-16 and with LF, CRLF or CR. Throws Failure, naming `origin`, for broken UTF-16.
std::string decode_text(std::string_view saved, const std::string& origin);

/// A whole file through decode_text(). Throws Failure if it is unreadable or larger than `limit`.
std::string read_text_file(const std::string& path, Bytes limit);

}  // namespace tenure
