#pragma once

#include <liburing.h>

#include <cstring>
#include <optional>

#include "io/event_loop.h"

namespace tenure {

/// Fills in the entry for a read or a write. `buffer_slot` is where its memory is registered.
inline void prepare_uring_transfer(io_uring_sqe& entry, const Syscall& call,
                                   std::optional<unsigned> buffer_slot) {
  const bool reads = call.kind == Syscall::Kind::kRead;
  const int plain_opcode = reads ? IORING_OP_READ : IORING_OP_WRITE;
  const int fixed_opcode = reads ? IORING_OP_READ_FIXED : IORING_OP_WRITE_FIXED;
  io_uring_prep_rw(buffer_slot ? fixed_opcode : plain_opcode, &entry, call.fd, call.data,
                   static_cast<unsigned>(call.size), call.argument);
  if (buffer_slot) entry.buf_index = static_cast<uint16_t>(*buffer_slot);
  // Linux 6.16 calls this byte write_stream. Debian 12's headers have no name for it.
  std::memcpy(&entry.file_index, &call.write_stream, sizeof call.write_stream);
}

}  // namespace tenure
