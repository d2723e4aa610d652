// When a job's output is printed: in one block at its end, by lines, or as it comes.
#pragma once

#include <chrono>
#include <cstddef>
#include <string_view>

#include "xargs/console.hpp"
#include "xargs/job_source.hpp"

namespace flyball::xargs {

class job_output {
 public:
  job_output(const settings& asked, console& screen, job_source& jobs)
      : asked_(&asked), screen_(&screen), jobs_(&jobs) {}

  // On the job's worker.
  void take(job& one, std::size_t stream, std::string_view bytes) {
    if (is_live(one)) {
      const auto turn = screen_->turn();
      for (std::size_t each = 0; each < one.output.size(); ++each) print(one, each);
      screen_->write(stream, bytes);
      return;
    }
    if (asked_->line_buffer && (!asked_->keep_order || one.sequence == jobs_->jobs_delivered())) {
      if (const std::size_t whole = bytes.rfind('\n') + 1; whole > 0) {
        const auto turn = screen_->turn();
        print(one, stream);
        screen_->write(stream, bytes.substr(0, whole));
        bytes.remove_prefix(whole);
      }
    }
    one.output.at(stream).append(bytes);
  }

  void finish(job& one) {
    const auto turn = screen_->turn();
    for (std::size_t stream = 0; stream < one.output.size(); ++stream) {
      if (print(one, stream) && asked_->line_buffer) screen_->write(stream, "\n");
    }
  }

 private:
  // If no other job's output can come between, and no later attempt can take the place of this one.
  [[nodiscard]] bool is_live(const job& one) const {
    constexpr auto noticeable = std::chrono::milliseconds(400);
    if (asked_->line_buffer || asked_->retries > 0 || asked_->restart) return false;
    const bool may_overtake = asked_->keep_order && (asked_->destination_of || asked_->kafka);
    if (asked_->max_jobs == 1 && !may_overtake) return true;
    return std::chrono::system_clock::now() - one.started > noticeable && jobs_->has_one_job_left();
  }

  // Under the console's turn. Returns whether it ended in the middle of a line.
  bool print(job& one, std::size_t stream) {
    bool mid_line = false;
    one.output.at(stream).drain([&](std::string_view bytes) {
      screen_->write(stream, bytes);
      mid_line = !bytes.ends_with('\n');
    });
    return mid_line;
  }

  const settings* asked_;
  console* screen_;
  job_source* jobs_;
};

}  // namespace flyball::xargs
