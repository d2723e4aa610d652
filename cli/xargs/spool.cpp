#include "xargs/spool.hpp"

#include <fcntl.h>
#include <unistd.h>

#include <utility>

namespace flyball::xargs {
namespace {

// Space comes back only in whole blocks.
std::size_t in_whole_blocks(std::size_t size) {
  constexpr std::size_t block = 4096;
  return (size + block - 1) / block * block;
}

}  // namespace

spill_file::extent spill_file::store(std::string_view bytes) {
  std::unique_lock guard(mutex_);
  if (!file_) file_ = workloads::scratch_file(folder_);
  const extent place{.offset = end_, .size = bytes.size()};
  end_ += in_whole_blocks(place.size);
  ++extents_;
  guard.unlock();
  for (std::size_t done = 0; done < place.size;) {
    const ssize_t written = pwrite(file_.get(), bytes.data() + done, place.size - done,
                                   static_cast<off_t>(place.offset + done));
    if (written < 0) detail::throw_file_error("keep a job's output in", folder_);
    done += static_cast<std::size_t>(written);
  }
  return place;
}

std::string spill_file::load(extent place) const {
  std::string bytes(place.size, '\0');
  if (pread(file_.get(), bytes.data(), place.size, static_cast<off_t>(place.offset)) !=
      std::ssize(bytes)) {
    detail::throw_file_error("read a job's output back from", folder_);
  }
  return bytes;
}

void spill_file::release(extent place) noexcept {
  fallocate(file_.get(), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
            static_cast<off_t>(place.offset), static_cast<off_t>(in_whole_blocks(place.size)));
  const std::lock_guard guard(mutex_);
  if (--extents_ == 0) end_ = 0;
}

void spool::append(std::string_view bytes) {
  constexpr std::size_t most_in_memory = 65536;
  tail_ += bytes;
  if (tail_.size() >= most_in_memory) spill();
}

void spool::spill() {
  if (tail_.empty()) return;
  head_.push_back(spill_->store(tail_));
  tail_ = std::string();
  tail_.shrink_to_fit();
}

void spool::drain(const std::function<void(std::string_view)>& take) {
  for (const spill_file::extent place : head_) take(spill_->load(place));
  if (!tail_.empty()) take(tail_);
  clear();
}

void spool::clear() noexcept {
  for (const spill_file::extent place : std::exchange(head_, {})) spill_->release(place);
  tail_.clear();
}

std::size_t spool::bytes_on_disk() const {
  std::size_t total = 0;
  for (const spill_file::extent place : head_) total += place.size;
  return total;
}

}  // namespace flyball::xargs
