#include "common/shell_help.hpp"

#include <fmt/format.h>

namespace flyball::cli {
namespace {

// Quotes and hyphens stay ASCII, so that what is copied from the page runs.
std::string roff_text(std::string_view text) {
  std::string made = "\\&";
  for (const char letter : text) {
    switch (letter) {
      case '\\': made += "\\e"; break;
      case '-': made += "\\-"; break;
      case '\'': made += "\\(aq"; break;
      case '\n': made += "\n\\&"; break;
      default: made += letter;
    }
  }
  return made;
}

std::string roff_heading(const parameter& one) {
  if (!one.is_option()) return fmt::format("\\fI{}\\fR", roff_text(one.name));
  const std::string names = roff_text(fmt::format("{}", fmt::join(one.names(), ", ")));
  if (one.value.empty()) return fmt::format("\\fB{}\\fR", names);
  if (one.value_is_optional()) return fmt::format("\\fB{}\\fR[={}", names, one.value.substr(1));
  return fmt::format(R"(\fB{}\fR \fI{}\fR)", names, roff_text(one.value));
}

std::string roff_section(const command& described) {
  std::string usage = fmt::format("flyball {} [OPTION...]", described.name);
  std::string options;
  for (const parameter& one : described.parameters) {
    if (!one.is_option()) usage += fmt::format(" {}{}", one.name, one.repeats ? "..." : "");
    options += fmt::format(".TP\n{}\n{}\n", roff_heading(one), roff_text(one.help));
  }
  if (described.takes_command) usage += " [COMMAND [ARGUMENT...]]";
  if (!described.notes.empty()) options += fmt::format(".PP\n{}\n", roff_text(described.notes));
  return fmt::format(".SS {}\n{}\n{}.PP\nExample:\n.IP\n.EX\n{}\n.EE\n", roff_text(usage),
                     roff_text(described.summary), options, roff_text(described.example));
}

}  // namespace

std::string man_page(std::string_view summary, const std::vector<command>& commands) {
  std::string page = fmt::format(R"(.TH FLYBALL 1 "" "flyball {}" "User Commands"
.nh
.ad l
.SH NAME
flyball \- {}
.SH SYNOPSIS
\fBflyball\fR \fISUBCOMMAND\fR [\fIOPTION\fR...]
.SH SUBCOMMANDS
)",
                                 FLYBALL_VERSION, summary);
  for (const command& described : commands) page += roff_section(described);
  return page + R"(.SH EXIT STATUS
0 on success, and 2 for bad usage or input. \fBflyball xargs\fR has more, which are given above.
.SH SEE ALSO
\fBxargs\fR(1), and the manual in \fIshare/doc/flyball/docs\fR under the prefix of the installation.
)";
}

std::string bash_completion(const std::vector<command>& commands) {
  std::vector<std::string> names;
  std::string cases;
  for (const command& described : commands) {
    std::vector<std::string> options{"--help"};
    std::vector<std::string> with_value;
    for (const parameter& one : described.parameters) {
      if (!one.is_option()) continue;
      for (const std::string& name : one.names()) {
        options.push_back(name);
        if (!one.value.empty() && !one.value_is_optional()) with_value.push_back(name);
      }
    }
    names.push_back(described.name);
    cases += fmt::format("    {}) options='{}' with_value=' {} ' runs={} ;;\n", described.name,
                         fmt::join(options, " "), fmt::join(with_value, " "),
                         described.takes_command ? 1 : 0);
  }
  return fmt::format(R"sh(# Bash completion for flyball. Where it offers nothing, bash offers files.
_flyball() {{
  local word=${{COMP_WORDS[COMP_CWORD]}} options='' with_value='' runs=0 at seen
  COMPREPLY=()
  if ((COMP_CWORD == 1)); then
    mapfile -t COMPREPLY < <(compgen -W '{} --help --version' -- "$word")
    return
  fi
  case ${{COMP_WORDS[1]}} in
{}  esac
  for ((at = 2; at < COMP_CWORD; at++)); do
    seen=${{COMP_WORDS[at]}}
    [[ $seen =~ ^-[[:alnum:]]+$ && $with_value != *" ${{seen:0:2}} "* ]] && seen=-${{seen: -1}}
    ((runs)) && [[ $seen != -* ]] && return
    [[ $with_value == *" $seen "* && ${{COMP_WORDS[at + 1]}} != = ]] && ((at += 1))
    while [[ ${{COMP_WORDS[at + 1]}} == [=:] ]]; do ((at += 2)); done  # bash splits words there
  done
  ((at == COMP_CWORD)) || return 0
  if [[ $word == -* ]]; then
    mapfile -t COMPREPLY < <(compgen -W "$options" -- "$word")
  elif ((runs)); then
    mapfile -t COMPREPLY < <(compgen -c -- "$word")
  fi
}}
complete -o default -F _flyball flyball
)sh",
                     fmt::join(names, " "), cases);
}

}  // namespace flyball::cli
