// A plugin whose pool is still at work when it is unloaded.
#include <chrono>
#include <thread>

#include <flyball/flyball.hpp>

extern "C" void begin_work(int* done) {
  static flyball::per_worker<int> one([] { return 1; });
  static flyball::pool workers;
  workers.post([done] {
    std::this_thread::sleep_for(std::chrono::milliseconds(50));
    *done += *one;
  });
}
