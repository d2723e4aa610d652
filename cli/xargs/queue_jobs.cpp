#include "xargs/queue_jobs.hpp"

#include <stdexcept>
#include <utility>

namespace flyball::xargs {

job_ptr queue_jobs::take(const std::optional<std::string>& text, const std::string& name,
                         bool alone, std::vector<job_ptr>& into) {
  const bool usable = text && text->find('\0') == std::string::npos;
  job_ptr joined =
      add({.number = next_number(), .text = usable ? *text : name}, into, alone || !usable);
  if (!usable) joined->end.how = ending::kind::unusable;
  return joined;
}

// Messages may be far apart, so a job does not wait to be filled.
bool queue_jobs::fetch_jobs(std::vector<job_ptr>& into, std::size_t most,
                            const std::stop_token& stop) {
  std::exception_ptr error;
  bool more = true;
  try {
    more = fetch_messages(into, most * asked().size.items, stop);
  } catch (...) {
    error = std::current_exception();
  }
  close_jobs(into);
  const std::lock_guard guard(mutex_);
  for (const job_ptr& one : into) held_[one->sequence] = one;
  if (error) std::rethrow_exception(error);
  return more;
}

// To the stream every job is done once it is printed.
void queue_jobs::acknowledge_jobs(std::span<const receipt> ended) {
  std::vector<receipt> receipts;
  for (const receipt& note : ended) {
    const job_ptr one = release(note.position);
    if (!one->delivered) pass_over(one);
    receipt each{.fate = event_fate::unfinished};
    if (one->end.succeeded()) {
      each.fate = event_fate::done;
    } else if (one->end.conclusive() && !one->end.command_is_at_fault()) {
      each.fate = event_fate::failed;
      each.error = std::make_exception_ptr(std::runtime_error("the job " + one->end.describe()));
    }
    for (const item& part : one->items) {
      each.position = part.number - 1;
      receipts.push_back(each);
    }
  }
  queue().acknowledge(receipts);
}

job_ptr queue_jobs::release(std::uint64_t sequence) {
  const std::lock_guard guard(mutex_);
  return std::move(held_.extract(sequence).mapped());
}

}  // namespace flyball::xargs
