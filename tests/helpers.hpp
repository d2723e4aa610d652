// Small things that many tests need.
#pragma once

#include <unistd.h>

#include <atomic>
#include <chrono>
#include <filesystem>
#include <fstream>
#include <memory>
#include <string>
#include <thread>

#include <gtest/gtest.h>

namespace flyball::test {

using namespace std::chrono_literals;

// Waits for a condition; the watchdog bounds the wait.
template <class F>
void await(const F& condition) {
  while (!condition()) std::this_thread::sleep_for(200us);
}

class gate {
 public:
  void open() { open_ = true; }
  void pass() {
    ++arrived_;
    await([this] { return open_.load(); });
  }
  void await_arrivals(int count) const {
    await([&] { return arrived_ >= count; });
  }
  // Passes once `count` have arrived.
  void meet(int count) {
    ++arrived_;
    await_arrivals(count);
  }

 private:
  std::atomic<bool> open_{false};
  std::atomic<int> arrived_{0};
};

// Calls `action` when the last copy goes.
template <class F>
std::shared_ptr<void> on_destruction(F action) {
  static char anything = 0;
  return {&anything, [action](void*) { action(); }};
}

// The message of what `action` throws, or nothing.
template <class Error = std::exception, class F>
std::string error_of(const F& action) {
  try {
    action();
  } catch (const Error& error) {
    return error.what();
  }
  return "";
}

inline testing::AssertionResult contains(const std::string& text, const std::string& part) {
  if (text.find(part) != std::string::npos) return testing::AssertionSuccess();
  return testing::AssertionFailure() << "no '" << part << "' in '" << text << "'";
}

// Reference values and real traces, which are not part of the project. Tests on them skip if the
// folder is missing.
inline std::filesystem::path reference_data() { return FLYBALL_REFERENCE_DATA; }

// An empty folder for one test.
class scratch : public testing::Test {
 protected:
  void SetUp() override { std::filesystem::create_directories(folder_); }
  void TearDown() override { std::filesystem::remove_all(folder_); }

  [[nodiscard]] const std::filesystem::path& folder() const { return folder_; }
  std::filesystem::path write(const std::string& name, const std::string& contents) {
    std::filesystem::create_directories((folder_ / name).parent_path());
    std::ofstream(folder_ / name) << contents;
    return folder_ / name;
  }

 private:
  std::filesystem::path folder_ =
      std::filesystem::temp_directory_path() / ("flyball-test-" + std::to_string(getpid()));
};

}  // namespace flyball::test
