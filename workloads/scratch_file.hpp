// Temporary files for the command and its workloads.
#pragma once

#include <fcntl.h>
#include <unistd.h>

#include <cstdlib>
#include <filesystem>
#include <string>

#include "support/files.hpp"

namespace flyball::workloads {

// It has no name in `folder`, and so goes when it is closed, however the process ends.
[[nodiscard]] inline detail::descriptor scratch_file(const std::filesystem::path& folder) {
  std::string name = folder / "flyball-XXXXXX";
  detail::descriptor file(::mkostemp(name.data(), O_CLOEXEC));
  if (!file) detail::throw_file_error("create a scratch file in", folder);
  ::unlink(name.c_str());
  return file;
}

// $TMPDIR, or else /var/tmp, which unlike /tmp is seldom in memory.
[[nodiscard]] inline std::filesystem::path scratch_folder() {
  const char* const chosen = ::secure_getenv("TMPDIR");
  if (chosen != nullptr && *chosen != '\0') return chosen;
  return ::access("/var/tmp", W_OK) == 0 ? "/var/tmp" : "/tmp";
}

}  // namespace flyball::workloads
