#include "daemon/front_ends/nbd/handshake.h"

#include <algorithm>
#include <array>
#include <bit>

namespace tenure::nbd {
namespace {

constexpr size_t kExportNamePadding = 124;

struct BlockSizes {
  Be32 minimum;
  Be32 preferred;
  Be32 maximum;
};

/// The preferred size must be a power of two that one request can hold.
BlockSizes block_sizes(const Geometry& geometry) {
  Bytes preferred = 4_KiB;
  for (const Bytes size : {geometry.minimum_io, geometry.optimal_io}) {
    if (std::has_single_bit(size.count) && size <= kMaxPayload) preferred = size;
  }
  return {static_cast<uint32_t>(geometry.sector.count), static_cast<uint32_t>(preferred.count),
          kMaxPayload.count};
}

struct InfoQuery {
  std::string_view name;
  bool wants_name = false;
};

std::string_view as_text(std::span<const std::byte> bytes) {
  return {reinterpret_cast<const char*>(bytes.data()), bytes.size()};
}

std::span<const std::byte> text_bytes(std::string_view text) {
  return std::as_bytes(std::span(text));
}

/// Takes a string with its length in front from the start of `data`.
std::optional<std::string_view> take_string(std::span<const std::byte>& data) {
  if (data.size() < sizeof(Be32) || load<Be32>(data) > data.size() - sizeof(Be32))
    return std::nullopt;
  const std::string_view text = as_text(data.subspan(sizeof(Be32), load<Be32>(data)));
  data = data.subspan(sizeof(Be32) + text.size());
  return text;
}

std::optional<InfoQuery> parse_info_query(std::span<const std::byte> data) {
  const std::optional<std::string_view> name = take_string(data);
  if (!name || data.size() < sizeof(Be16)) return std::nullopt;
  InfoQuery query{.name = *name};
  const size_t count = load<Be16>(data);
  data = data.subspan(sizeof(Be16));
  if (data.size() != count * sizeof(Be16)) return std::nullopt;
  for (; !data.empty(); data = data.subspan(sizeof(Be16))) {
    if (load<Be16>(data) == kInfoName) query.wants_name = true;
  }
  return query;
}

struct ContextQuery {
  std::string_view name;
  bool matches = false;  ///< Whether it asks for base:allocation.
};

/// Only a list may ask for all contexts, by naming none, or for all of a namespace.
std::optional<ContextQuery> parse_context_query(std::span<const std::byte> data, bool lists) {
  const std::optional<std::string_view> name = take_string(data);
  if (!name || data.size() < sizeof(Be32)) return std::nullopt;
  uint32_t count = load<Be32>(data);
  data = data.subspan(sizeof(Be32));
  ContextQuery query{.name = *name, .matches = lists && count == 0};
  for (; count > 0; --count) {
    const std::optional<std::string_view> context = take_string(data);
    if (!context) return std::nullopt;
    query.matches |= *context == kAllocationContext || (lists && *context == "base:");
  }
  if (!data.empty()) return std::nullopt;
  return query;
}

constexpr std::string_view kLengthsDoNotAddUp = "the lengths within the option do not add up";
constexpr std::string_view kNoSuchExport = "no such export; `nbdinfo --list` names those there are";

}  // namespace

Handshake::Handshake(std::vector<Export> exports, TlsMode tls)
    : exports_(std::move(exports)), tls_(tls) {
  put(bytes_of(Greeting{kServerMagic, kOptionMagic, kFixedNewstyle | kNoZeroes}));
}

size_t Handshake::wanted() const {
  switch (stage_) {
    case Stage::kClientFlags:
      return sizeof(Be32);
    case Stage::kOptionHeader:
      return sizeof(OptionHeader);
    case Stage::kOptionData:
      return option_.length;
    case Stage::kTls:
    case Stage::kEnded:
      break;
  }
  return 0;
}

void Handshake::feed(std::span<const std::byte> input) {
  TENURE_CHECK(!input.empty() && input.size() == wanted());
  if (stage_ == Stage::kClientFlags) {
    take_flags(load<Be32>(input));
  } else if (stage_ == Stage::kOptionHeader) {
    take_header(load<OptionHeader>(input));
  } else {
    answer(input);
  }
}

void Handshake::begin_tls() {
  TENURE_CHECK(awaits_tls());
  stage_ = Stage::kOptionHeader;
  encrypted_ = true;
  structured_replies_ = false;
  mapped_ = nullptr;
}

void Handshake::take_flags(uint32_t flags) {
  no_zeroes_ = (flags & kNoZeroes) != 0;
  stage_ = Stage::kOptionHeader;
  if ((flags & ~(kFixedNewstyle | kNoZeroes)) != 0) end("it sent unknown handshake flags");
}

void Handshake::take_header(const OptionHeader& header) {
  option_ = header;
  if (header.magic != kOptionMagic) {
    end("an option had the wrong magic number");
  } else if (header.length > kMaxOptionData.count) {
    if (header.option != kOptionExportName) refuse(kReplyTooBig, "an option holds at most 64 KiB");
    end("an option was over 64 KiB");
  } else if (header.length == 0) {
    answer({});
  } else {
    stage_ = Stage::kOptionData;
  }
}

void Handshake::answer(std::span<const std::byte> data) {
  stage_ = Stage::kOptionHeader;
  const uint32_t option = option_.option;
  if (tls_ == TlsMode::kRequire && !encrypted_ && option != kOptionStartTls &&
      option != kOptionAbort) {
    // NBD_OPT_EXPORT_NAME has no error reply.
    if (option == kOptionExportName)
      return end("it asked for an export without TLS, which is required");
    return refuse(kReplyTlsRequired,
                  "this server requires TLS; use an nbds:// or nbds+unix:// URI");
  }
  if (!data.empty() &&
      (option == kOptionList || option == kOptionStructuredReply || option == kOptionStartTls)) {
    refuse(kReplyInvalid, "this option takes no data");
    return;
  }
  switch (option) {
    case kOptionExportName:
      answer_export_name(as_text(data));
      break;
    case kOptionAbort:
      reply(kReplyAck);
      end({});
      break;
    case kOptionList:
      answer_list();
      break;
    case kOptionStartTls:
      answer_start_tls();
      break;
    case kOptionListMetaContext:
    case kOptionSetMetaContext:
      answer_meta_context(data);
      break;
    case kOptionInfo:
    case kOptionGo:
      answer_info(data);
      break;
    case kOptionStructuredReply:
      structured_replies_ = true;
      reply(kReplyAck);
      break;
    default:
      reply(kReplyUnsupported);
  }
}

void Handshake::answer_export_name(std::string_view name) {
  const Export* const chosen = find(name);
  if (chosen == nullptr) {
    end("it asked for an export that does not exist");  // This option has no error reply.
    return;
  }
  put(bytes_of(summarise(*chosen)));
  if (!no_zeroes_) put(std::array<std::byte, kExportNamePadding>{});
  choose(*chosen);
}

void Handshake::answer_start_tls() {
  if (tls_ == TlsMode::kOff) return refuse(kReplyUnsupported, "this server has TLS turned off");
  if (encrypted_) return refuse(kReplyInvalid, "TLS has been started already");
  reply(kReplyAck);
  stage_ = Stage::kTls;
}

void Handshake::answer_meta_context(std::span<const std::byte> data) {
  const bool lists = option_.option == kOptionListMetaContext;
  if (!lists) mapped_ = nullptr;
  if (!lists && !structured_replies_)
    return refuse(kReplyInvalid, "ask for structured replies first");
  const std::optional<ContextQuery> query = parse_context_query(data, lists);
  if (!query) return refuse(kReplyInvalid, kLengthsDoNotAddUp);
  const Export* const chosen = find(query->name);
  if (chosen == nullptr) return refuse(kReplyUnknownExport, kNoSuchExport);
  if (query->matches) {
    reply(kReplyMetaContext, bytes_of(Be32(lists ? 0 : kAllocationContextId)),
          text_bytes(kAllocationContext));
    if (!lists) mapped_ = chosen;
  }
  reply(kReplyAck);
}

void Handshake::answer_list() {
  for (const Export& each : exports_) {
    reply(kReplyServer, bytes_of(Be32(static_cast<uint32_t>(each.name.size()))),
          text_bytes(each.name));
  }
  reply(kReplyAck);
}

void Handshake::answer_info(std::span<const std::byte> data) {
  const std::optional<InfoQuery> query = parse_info_query(data);
  if (!query) {
    refuse(kReplyInvalid, kLengthsDoNotAddUp);
    return;
  }
  const Export* const chosen = find(query->name);
  if (chosen == nullptr) {
    refuse(kReplyUnknownExport, kNoSuchExport);
    return;
  }
  reply(kReplyInfo, bytes_of(Be16(kInfoExport)), bytes_of(summarise(*chosen)));
  if (query->wants_name) reply(kReplyInfo, bytes_of(Be16(kInfoName)), text_bytes(chosen->name));
  reply(kReplyInfo, bytes_of(Be16(kInfoBlockSize)), bytes_of(block_sizes(chosen->geometry)));
  reply(kReplyAck);
  if (option_.option == kOptionGo) choose(*chosen);
}

const Export* Handshake::find(std::string_view name) const {
  const auto found = std::ranges::find_if(exports_, [name](const Export& each) {
    return name.empty() ? each.is_default : each.name == name;
  });
  return found == exports_.end() ? nullptr : &*found;
}

// Never rotational, whatever the disk: clients should send a cache many requests at once.
ExportSummary Handshake::summarise(const Export& chosen) const {
  constexpr uint16_t kAlways =
      kHasFlags | kSendFlush | kSendFua | kSendTrim | kSendWriteZeroes | kCanMultiConn | kSendCache;
  constexpr uint16_t kStructured = kAlways | kSendDontFragment;
  uint16_t flags = structured_replies_ ? kStructured : kAlways;
  if (chosen.read_only) flags = (flags | kReadOnly) & ~(kSendTrim | kSendWriteZeroes);
  return {.size = chosen.size.count, .flags = flags};
}

void Handshake::choose(const Export& chosen) {
  session_ = {chosen.volume, chosen.size, structured_replies_, mapped_ == &chosen};
  end({});
}

void Handshake::end(std::string_view violation) {
  stage_ = Stage::kEnded;
  violation_ = violation;
}

void Handshake::put(std::span<const std::byte> bytes) {
  output_.insert(output_.end(), bytes.begin(), bytes.end());
}

void Handshake::reply(uint32_t type, std::span<const std::byte> head,
                      std::span<const std::byte> tail) {
  put(bytes_of(OptionReplyHeader{kOptionReplyMagic, option_.option, type,
                                 static_cast<uint32_t>(head.size() + tail.size())}));
  put(head);
  put(tail);
}

void Handshake::refuse(uint32_t type, std::string_view message) {
  reply(type, text_bytes(message));
}

}  // namespace tenure::nbd
