#pragma once

// Requests and replies after the handshake, apart from any socket. Input is validated here, once.

#include <array>
#include <string_view>
#include <vector>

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
  /// Above 0 only for BLOCK_STATUS. Its `work` gives the range, and is not to be carried out.
  uint16_t most_descriptors = 0;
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

/// The answer to BLOCK_STATUS: what this gives, and then `descriptors`, which it fills.
ReplyHead encode_block_status(const Request& request, std::span<const Allocation> map,
                              std::vector<BlockDescriptor>& descriptors);

Error error_of(const Status& status);

}  // namespace tenure::nbd
