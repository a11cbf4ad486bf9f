#include "ftl/format/zone_scan.h"

#include <algorithm>
#include <cstring>

namespace tenure {
namespace {

constexpr uint64_t kScanStepPages = 32;

bool is_blank_page(Page page) {
  return page[0] == std::byte{0} && std::memcmp(page.data(), page.data() + 1, page.size() - 1) == 0;
}

}  // namespace

ZoneScan::ZoneScan(Device& flash, Offset zone, Bytes fill)
    : flash_(flash),
      zone_(zone),
      pages_(fill.count / kBlockSize),
      step_(kScanStepPages * kBlockSize) {}

Page ZoneScan::bytes() { return page_at(step_.span(), index() % kScanStepPages); }

Task<bool> ZoneScan::next() {
  if (passed_ == pages_) co_return false;
  ++passed_;
  if (index() % kScanStepPages == 0) {
    const uint64_t count = std::min(kScanStepPages, pages_ - index());
    const Status whole = co_await flash_.read(offset(), step_.span().first(count * kBlockSize));
    step_was_read_ = whole.ok();
  }
  const Page page = bytes();
  read_status_ = Status();
  if (!step_was_read_) read_status_ = co_await flash_.read(offset(), page);
  if (!read_status_.ok()) std::ranges::fill(page, std::byte{0});
  log_page_.reset();
  if (is_blank_page(page)) co_return true;
  log_page_ = decode_log_page(page);
  data_pages_ += log_page_ ? 0 : 1;
  data_pages_in_a_row_ = log_page_ ? 0 : data_pages_in_a_row_ + 1;
  co_return true;
}

}  // namespace tenure
