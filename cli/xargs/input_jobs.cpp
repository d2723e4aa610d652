// Jobs from a file, standard input or the command line.
#include <unistd.h>

#include <algorithm>
#include <stdexcept>
#include <utility>

#include <fmt/core.h>

#include "xargs/item_reader.hpp"
#include "xargs/job_log.hpp"
#include "xargs/job_source.hpp"

namespace flyball::xargs {
namespace {

constexpr std::size_t most_items_at_once = 4096;

class input_jobs final : public job_source {
 public:
  explicit input_jobs(const settings& asked)
      : job_source(asked),
        input_(asked.listed ? item_reader(*asked.listed) : item_reader(asked.input, asked.format)),
        earlier_(asked.resume ? earlier_run(*asked.job_log, *asked.resume, asked.answers)
                              : earlier_run()) {}

  [[nodiscard]] std::optional<std::uint64_t> count_items(
      const std::stop_token& stop) const override {
    if (asked().listed) return asked().listed->size();
    const std::filesystem::path file = asked().input.value_or("/proc/self/fd/0");
    if (!std::filesystem::is_regular_file(file) || !from_the_top_) return std::nullopt;
    item_reader again(file, asked().format);
    std::uint64_t count = 0;
    for (bool more = true; more;) {
      if (stop.stop_requested()) return std::nullopt;
      std::vector<item> batch;
      more = again.fetch(batch, most_items_at_once, stop);
      count += batch.size();
    }
    return count;
  }

 private:
  bool fetch_jobs(std::vector<job_ptr>& into, std::size_t most,
                  const std::stop_token& stop) override {
    bool more = true;
    try {
      while (more && into.empty() && !stop.stop_requested()) {
        std::vector<item> batch;
        more = input_.fetch(batch, std::min(most * asked().size.items, most_items_at_once), stop);
        for (item& one : batch) take(std::move(one), into);
      }
    } catch (...) {
      if (!asked().size.exits_if_too_long) close_jobs(into);
      throw;
    }
    if (!more) end_input(into);
    return more;
  }

  void take(item one, std::vector<job_ptr>& into) {
    one.number = next_number();
    if (one.text.find('\0') != std::string::npos) {
      throw std::runtime_error(
          fmt::format("item {} holds a NUL byte; if that separates the items, use -0", one.number));
    }
    if (one.number == 1) first_ = one.text;
    if (earlier_.succeeded(one)) {
      skip();
    } else {
      add(std::move(one), into);
    }
  }

  void end_input(std::vector<job_ptr>& into) {
    if (items_read() == 0 && asked().runs_if_empty) add_empty_job();
    close_jobs(into);
    earlier_.check_length(items_read());
    if (items_read() == 1 && looks_like_a_list(first_))
      asked().say("the input is one line, and so one item; --gnu splits it at blanks");
  }

  // As from `echo a b c`.
  [[nodiscard]] bool looks_like_a_list(const std::string& line) const {
    std::error_code not_a_name;
    return asked().format.unit == item_format::kind::lines && !asked().listed &&
           asked().command.appends() && line.find_first_of(" \t") != std::string::npos &&
           !std::filesystem::exists(line, not_a_name);
  }

  bool from_the_top_ = asked().input || lseek(STDIN_FILENO, 0, SEEK_CUR) == 0;
  item_reader input_;
  earlier_run earlier_;
  std::string first_;
};

}  // namespace

std::unique_ptr<job_source> open_input(const settings& asked) {
  return std::make_unique<input_jobs>(asked);
}

}  // namespace flyball::xargs
