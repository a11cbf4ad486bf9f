#pragma once

// Requests and replies after the handshake, apart from any socket. Input is validated here, once.

#include <array>
#include <string_view>

#include "daemon/front_ends/block_request.h"
#include "daemon/front_ends/nbd/handshake.h"
#include "daemon/front_ends/nbd/wire.h"

namespace tenure::nbd {

struct Request {
  /// Whether nothing more is to be read from the client; `violation` then says if it is at fault.
  bool last = false;
  std::string_view violation;

  uint64_t cookie = 0;
  Bytes payload;  ///< What follows the header. It must be consumed even if the request is refused.
  Error refusal = Error::kNone;
  bool chunked = false;  ///< Its reply is a structured one.
  /// Without a refusal: whole sectors within the export, and at most kMaxPayload of data.
  BlockRequest work;

  [[nodiscard]] bool moves_data() const {
    return work.kind == RequestKind::kRead || work.kind == RequestKind::kWrite;
  }
};

Request decode_request(const RequestHeader& header, const Session& session);

/// What goes before a reply's data.
struct ReplyHead {
  std::array<std::byte, sizeof(ChunkHeader) + sizeof(Be64)> bytes{};
  size_t size = 0;
};

/// A read's data must follow if, and only if, there is no error.
ReplyHead encode_reply(const Request& request, Error error);

Error error_of(const Status& status);

}  // namespace tenure::nbd
