#pragma once

#include <cstdint>
#include <string>

namespace tenure {

enum class DocumentKind : uint8_t {
  kStatus,
  kSet,
  kFlush,
  kDetach,
  kCheck,
  kAttach,
  kGrow,
  kReplace
};

/// Prints a document of daemon/control/documents.h, as JSON or for people. Then it throws Failure
/// if the document has an error.
void print_document(DocumentKind kind, const std::string& line, bool as_json);

}  // namespace tenure
