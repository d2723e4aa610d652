#include "xargs/foreign_syntax.hpp"

#include <algorithm>
#include <array>
#include <initializer_list>
#include <span>
#include <stdexcept>
#include <string_view>

#include <fmt/core.h>

#include "support/text.hpp"

namespace flyball::xargs {
namespace {

bool is_one_of(std::string_view word, std::initializer_list<std::string_view> words) {
  return std::ranges::find(words, word) != words.end();
}

bool is_made_of(std::string_view text, std::string_view letters) {
  return text.find_first_not_of(letters) == std::string_view::npos;
}

struct foreign_option {
  std::string_view names;  // between blanks
  std::string_view owner;
  std::string_view instead;
};

constexpr auto foreign_options = std::to_array<foreign_option>(
    {{" -p --interactive -o --open-tty ", "GNU xargs", "jobs cannot use the terminal"},
     {" --process-slot-var ", "GNU xargs", "{#} gives each job a number of its own"},
     {" --show-limits ", "GNU xargs", "-s sets the length of a command line"},
     {" -J -R ", "BSD xargs", "with -n, each {} stands for all of a job's items"},
     {" -X -m -N --xargs ", "GNU parallel", "-n gives a job several items"},
     {" -C --colsep ", "GNU parallel", "-L1 passes the words of each line as arguments"},
     {" -q --quote ", "GNU parallel", "no shell reads the command, so leave it out"},
     {" -u --ungroup --lb ", "GNU parallel", "see --line-buffer"},
     {" --bar --eta --progress ", "GNU parallel", "progress is always shown on a terminal"},
     {" --delay ", "GNU parallel", "see --rate"},
     {" --dryrun ", "GNU parallel", "see --dry-run"},
     {" --halt-on-error ", "GNU parallel", "see --halt"},
     {" --resume-failed --retry-failed ", "GNU parallel", "--resume runs the failed items too"},
     {" --load --memfree --noswap ", "GNU parallel", "the tuning heeds cores and memory"},
     {" -S --sshlogin --sshloginfile ", "GNU parallel", "--redis and --kafka share work"},
     {" --pipe --pipepart --block --tag --tagstring --results --files --header --link --shuf "
      "--plus --env --nice --workdir --tmpdir --will-cite ",
      "GNU parallel", "flyball xargs --help lists what there is"}});

// `before` is the text of the word up to the opening brace.
bool is_foreign_marker(std::string_view inside, std::string_view before, bool is_sentence,
                       bool has_list) {
  if (before.ends_with('$')) return false;
  if (is_one_of(inside, {"%", "##", "..", "...", "/..", "/...", "+/", "+.", "+..", "+..."}))
    return true;
  if (inside.size() > 2 && inside.starts_with('=') && inside.ends_with('=')) return true;
  const std::size_t digits = std::min(inside.find_first_of("./"), inside.size());
  if (detail::parse_number<int>(inside.substr(0, digits)).value_or(0) == 0 ||
      !is_made_of(inside.substr(digits), "./")) {
    return false;
  }
  // A bare {2} is also a repetition in a pattern, and a field in a format.
  const bool begins_a_name = before.empty() || before.ends_with('/') || before.ends_with('=');
  return has_list || digits < inside.size() || (begins_a_name && !is_sentence);
}

bool is_interpreter(std::string_view word) {
  word.remove_prefix(word.rfind('/') + 1);
  return is_one_of(word.substr(0, word.find_first_of("0123456789")),
                   {"sh",      "bash", "dash", "ash",    "ksh",  "mksh", "zsh",  "fish", "csh",
                    "tcsh",    "su",   "ssh",  "python", "perl", "ruby", "node", "php",  "lua",
                    "Rscript", "awk",  "gawk", "mawk",   "sed",  "jq",   "psql", "mysql"});
}

bool announces_script(std::string_view word) {
  if (word.starts_with("--")) return is_one_of(word, {"--command", "--eval", "--execute"});
  return word.starts_with('-') && word.find_first_of("ceEr") != std::string_view::npos;
}

}  // namespace

void refuse_foreign_options(const cli::arguments& given) {
  for (const std::string& word : given.all("UNKNOWN")) {
    const std::string name = word.substr(0, word.find('='));
    for (const auto& [names, owner, instead] : foreign_options) {
      if (names.find(" " + name + " ") == std::string_view::npos) continue;
      throw std::invalid_argument(
          fmt::format("{} is an option of {} that flyball lacks; {}", name, owner, instead));
    }
    throw std::invalid_argument(
        fmt::format("{} is not an option; flyball xargs --help lists them", word));
  }
  if (const auto name = given.text("INCOMPLETE"))
    throw std::invalid_argument(fmt::format("{} needs a value", *name));

  const std::vector<std::string> command = given.all("COMMAND");
  if (!given.has("--halt") || command.empty()) return;
  if (is_one_of(command[0].substr(0, command[0].find(',')),
                {"now", "soon", "never", "0", "1", "2"})) {
    throw std::invalid_argument(fmt::format(
        "'--halt {}' is GNU parallel's; here --halt takes no value, and acts as soon,fail=1",
        command[0]));
  }
}

void refuse_foreign_markers(const std::vector<std::string>& command, bool has_list) {
  for (const std::string_view word : command) {
    const bool is_sentence = word.find_first_of(" (") != std::string_view::npos;
    for (std::size_t open = word.find('{'); open != std::string_view::npos;
         open = word.find('{', open + 1)) {
      const std::size_t close = word.find('}', open);
      if (close == std::string_view::npos) break;
      const std::string_view inside = word.substr(open + 1, close - open - 1);
      if (!is_foreign_marker(inside, word.substr(0, open), is_sentence, has_list)) continue;
      throw std::invalid_argument(
          fmt::format("{{{}}} is a replacement string of GNU parallel that flyball lacks; to pass "
                      "it as text, choose another marker than {{}} with -I",
                      inside));
    }
  }
}

void refuse_foreign_lists(const std::vector<std::string>& command,
                          const std::vector<std::string>& listed) {
  for (const auto* words : {&command, &listed}) {
    for (const std::string& word : *words) {
      if (!is_one_of(word, {":::+", "::::", "::::+", ":::"})) continue;
      throw std::invalid_argument(fmt::format(
          "'{}' here is GNU parallel's; flyball takes one list after ':::', or one file with -a",
          word));
    }
  }
}

bool is_script(const std::vector<std::string>& command, std::size_t word) {
  if (word == 0) return true;
  const auto before = std::span(command).first(word);
  const auto is_operand = [](const std::string& one) { return !one.starts_with('-'); };
  if (is_interpreter(command[0]) && std::ranges::none_of(before.subspan(1), is_operand))
    return true;
  return announces_script(before.back()) && std::ranges::any_of(before, is_interpreter);
}

}  // namespace flyball::xargs
