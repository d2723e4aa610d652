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

enum class marker_look : std::uint8_t { text, doubtful, foreign };

// Braces are also repetitions in patterns, fields in formats, and blocks in code.
marker_look look_at_braces(std::string_view word, std::size_t open, std::string_view inside,
                           bool has_list) {
  const char before = open > 0 ? word[open - 1] : ' ';
  if (before == '$') return marker_look::text;
  if (inside.size() > 2 && inside.starts_with('=') && inside.ends_with('='))
    return marker_look::foreign;
  const std::size_t digits = std::min(inside.find_first_of("./"), inside.size());
  const int position = is_made_of(inside.substr(digits), "./")
                           ? detail::parse_number<int>(inside.substr(0, digits)).value_or(0)
                           : 0;
  if (position != 0 && (has_list || open == 0 || digits < inside.size()))
    return marker_look::foreign;
  const bool is_parallels =
      (position == 1 && before != ']' && before != ')') ||
      (inside.starts_with('%') && inside.find_first_of(" %", 1) == std::string_view::npos) ||
      is_one_of(inside, {"##", "..", "...", "/..", "/...", "+/", "+.", "+..", "+..."});
  if (!is_parallels) return marker_look::text;
  const bool is_code = word.find_first_of("[(\\^;") != std::string_view::npos;
  return is_code && !has_list ? marker_look::doubtful : marker_look::foreign;
}

// The letters of its options whose value is a script; nothing if the word names no interpreter.
std::optional<std::string_view> script_letters(std::string_view word) {
  word.remove_prefix(word.rfind('/') + 1);
  word = word.substr(0, word.find_first_of("0123456789"));
  if (is_one_of(word, {"sh", "bash", "dash", "ash", "ksh", "mksh", "zsh", "fish", "csh", "tcsh",
                       "su", "python", "psql"}))
    return "c";
  if (is_one_of(word, {"perl", "ruby", "node", "lua", "Rscript", "sed", "mysql"})) return "e";
  if (is_one_of(word, {"awk", "gawk", "mawk", "jq", "ssh"})) return "";
  return word == "php" ? std::optional<std::string_view>("r") : std::nullopt;
}

bool announces_script(std::string_view word, std::string_view letters) {
  if (word.starts_with("--")) return is_one_of(word, {"--command", "--eval", "--execute"});
  return word.starts_with('-') && word.find_first_of(letters) != std::string_view::npos;
}

[[noreturn]] void refuse_halt_value(std::string_view typed) {
  throw std::invalid_argument(fmt::format(
      "'{}' is GNU parallel's; here --halt takes no value, and acts as soon,fail=1", typed));
}

}  // namespace

void refuse_foreign_options(const cli::arguments& given) {
  for (const std::string& word : given.all("UNKNOWN")) {
    const std::string name = word.substr(0, word.find('='));
    if (name == "--halt") refuse_halt_value(word);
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
    refuse_halt_value("--halt " + command[0]);
  }
}

std::optional<std::string> refuse_foreign_markers(const std::vector<std::string>& command,
                                                  bool has_list) {
  std::optional<std::string> doubtful;
  for (const std::string_view word : command) {
    for (std::size_t open = word.find('{'); open != std::string_view::npos;
         open = word.find('{', open + 1)) {
      const std::size_t close = word.find('}', open);
      if (close == std::string_view::npos) break;
      const std::string_view inside = word.substr(open + 1, close - open - 1);
      const marker_look look = look_at_braces(word, open, inside, has_list);
      if (look == marker_look::doubtful) doubtful = fmt::format("{{{}}}", inside);
      if (look != marker_look::foreign) continue;
      throw std::invalid_argument(
          fmt::format("{{{}}} is a replacement string of GNU parallel that flyball lacks; to pass "
                      "it as text, choose another marker than {{}} with -I",
                      inside));
    }
  }
  return doubtful;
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
  if (script_letters(command[0]) && std::ranges::none_of(before.subspan(1), is_operand))
    return true;
  return std::ranges::any_of(before, [&](const std::string& earlier) {
    const std::optional<std::string_view> letters = script_letters(earlier);
    return letters && announces_script(before.back(), *letters);
  });
}

bool may_ignore_arguments(const std::vector<std::string>& command) {
  const auto names_interpreter = [](const std::string& word) {
    return script_letters(word).has_value();
  };
  const auto takes_all = [](const std::string& word) {
    return word.find("$@") != std::string::npos || word.find("$*") != std::string::npos;
  };
  return std::ranges::any_of(command, names_interpreter) &&
         std::ranges::none_of(command, takes_all);
}

}  // namespace flyball::xargs
