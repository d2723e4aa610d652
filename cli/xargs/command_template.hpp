// Puts items into the user's command. They become arguments as they are: nothing is split,
// unquoted or expanded.
#pragma once

#include <cstddef>
#include <cstdint>
#include <string>
#include <vector>

#include "xargs/job.hpp"

namespace flyball::xargs {

struct marking {
  std::string marker{};         // empty: none
  bool with_parallels = false;  // {.}, {/}, {//}, {/.} and {#} count too
  bool as_gnu_replace = false;  // the command's name stays as it is, and nothing is appended
};

class command_template {
 public:
  command_template() = default;
  command_template(const std::vector<std::string>& words, const marking& rules);

  // A word that marks the item is repeated for each item. Without any marker they are appended.
  [[nodiscard]] std::vector<std::string> for_job(const job& one) const;

  // The length of a command line counts a NUL after each word. These are its two shares.
  [[nodiscard]] std::size_t fixed_chars() const;
  [[nodiscard]] std::size_t chars_for(const item& one) const;

  [[nodiscard]] bool appends() const { return appends_; }
  [[nodiscard]] bool marks_item(std::size_t word) const { return words_.at(word).marks_item; }
  [[nodiscard]] bool numbers_jobs() const { return numbers_jobs_; }

 private:
  enum class part : std::uint8_t { text, item, no_extension, name, folder, stem, job_number };
  struct piece {
    part kind = part::text;
    std::string text{};
  };
  struct word_form {
    std::vector<piece> pieces{};
    bool marks_item = false;
  };

  [[nodiscard]] static word_form parse(const std::string& word, const marking& rules);
  [[nodiscard]] static std::string fill(const word_form& form, std::string_view text,
                                        std::uint64_t job_number);

  std::vector<word_form> words_;
  bool appends_ = true;
  bool numbers_jobs_ = false;
};

// As a shell would need it, for people to read.
[[nodiscard]] std::string shell_text(const std::vector<std::string>& words);

}  // namespace flyball::xargs
