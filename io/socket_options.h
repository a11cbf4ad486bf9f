#pragma once

namespace tenure {

/// Readies a connected Unix or TCP socket for block I/O: no delay, room for large transfers, and
/// keep-alives that notice a dead peer in about a minute. What does not apply is skipped.
void tune_stream_socket(int socket);

/// Also ends a TCP connection whose peer leaves data unacknowledged for that long.
void give_up_on_silent_peer(int socket);

}  // namespace tenure
