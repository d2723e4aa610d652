/* A thread that is started outside the worker set's mutex, in runtime/scheduler/worker_set_threads.cpp.

   One worker is ending a task when another is posted. The second thread counts as a searcher while
   the system makes up its mind, and may then be refused, for good. The task must run all the same.
   What is done under the mutex is one step.

   -DNO_SECOND_WAKE does not look for a sleeper after a refusal, and -DNO_TRIAL lets the first worker
   retire on the strength of the second. */

byte holding = 1, searching, slots = 2, threads = 1, on_trial;
bool queued, ran, asleep;

#define needs_searcher (searching == 0 && holding < slots)
#ifdef NO_TRIAL
#define has_spares (threads > 1)
#else
#define has_spares (threads - on_trial > 1)
#endif

inline wake_sleeper() {
  if
  :: needs_searcher && asleep -> asleep = false; holding++; searching++
  :: else
  fi
}

inline take() {
  if
  :: atomic { queued -> queued = false; ran = true }
  :: else
  fi
}

active proctype first_worker() {
  bool searcher;
  do
  :: take();
    atomic { holding--; searching = searching - searcher; searcher = true; asleep = true };
    if
    :: needs_searcher && queued -> atomic { wake_sleeper() }
    :: else
    fi;
end:
    if
    :: !asleep
    :: atomic { asleep && has_spares -> asleep = false; threads--; break }
    fi
  od
}

active proctype producer() {
  queued = true;
  if
  :: atomic { needs_searcher && !asleep -> holding++; searching++; threads++; on_trial++ };
    if
    :: on_trial--; take()
    :: atomic {
        holding--; searching--; threads--; on_trial--; slots = threads;
#ifndef NO_SECOND_WAKE
        wake_sleeper()
#endif
      }
    fi
  :: atomic { !needs_searcher || asleep -> wake_sleeper() }
  fi;
  ran
}
