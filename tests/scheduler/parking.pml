/* The park, wake and retire protocol of runtime/scheduler/worker_set*.cpp, for the Spin model checker.

   Tasks meet at a barrier of LIMIT, so every one must start while the others are still running.
   A lost wake-up leaves a task queued or a worker at the barrier: an invalid end state.

   Operations that are sequentially consistent in the code take effect at once. A producer's
   release stores (the new tail, then the unlock) go through a buffer and become visible at any
   later time, in order, as on ARM. A consumer may also see a stale "empty" in take(), which uses
   weaker loads.

   A new thread may step aside for its start hook. One task may ask for a retry-after, and then
   wait in line for a turn to run work that it awaits. Overdue hooks are in starting.pml, and turns
   above the limit in turns.pml. The lanes are looked at outside the mutex.

   -DNO_RECHECK, -DNO_CHAIN, -DNO_LOCK_CHECK and -DNO_TURNS each remove one step that the protocol
   needs. */

#define LIMIT 2
#define PRODUCERS 2

bool mutex;
byte holding, searching, threads, leaving, starting;
bool held, was_held, in_line;

bool locked[PRODUCERS];
byte queued[PRODUCERS];

mtype = { vacant, awake, asleep, going };
mtype phase[LIMIT] = vacant;
byte arrived;

#define slots (held -> 0 : LIMIT - leaving - starting - in_line)
#define needs_searcher (searching == 0 && holding < slots)

#ifdef NO_LOCK_CHECK
#define seen_locked(lane) false
#else
#define seen_locked(lane) locked[lane]
#endif

/* Clears `found` unless it sees work. Each lane's lock is read before its tail, and the lanes one
   after another. */
inline look(found) {
  if
  :: seen_locked(0)
  :: else ->
    if
    :: queued[0] > 0
    :: else ->
      if
      :: seen_locked(1)
      :: else -> found = queued[1] > 0
      fi
    fi
  fi
}

/* Wakes a sleeper, or else starts a thread; hiring.pml has a thread that is refused. Searchers may
   come and go between the test and the change. */
inline wake_one() {
  atomic {
    !mutex ->
    found = needs_searcher && (phase[0] == asleep || phase[1] == asleep || holding + starting < LIMIT);
    mutex = found
  };
  atomic {
    if
    :: found ->
      holding++;
      searching++;
      if
      :: phase[0] == asleep -> phase[0] = awake
      :: phase[1] == asleep -> phase[1] = awake
      :: phase[0] != asleep && phase[1] != asleep ->
        threads++;
        if
        :: phase[0] == vacant -> phase[0] = awake
        :: else -> assert(phase[1] == vacant); phase[1] = awake
        fi
      fi;
      found = false;
      mutex = false
    :: else
    fi
  }
}

/* If `found` says that a searcher is needed. */
inline look_and_wake() {
  if
  :: found ->
    look(found);
    if
    :: found -> wake_one()
    :: else
    fi
  :: else
  fi
}

/* Under the mutex, which it releases. */
inline republish_and_wake() {
#ifndef NO_TURNS
  if
  :: atomic { in_line && !held && holding < LIMIT -> holding++; in_line = false }
  :: else
  fi;
#endif
  atomic { found = needs_searcher; mutex = false };
  look_and_wake()
}

proctype timer() {
  bool found;
end:
  held;
  atomic { !mutex -> mutex = true; held = false };
  republish_and_wake()
}

proctype store_buffer(byte lane) {
  queued[lane]++;
  locked[lane] = false
}

proctype producer(byte lane) {
  bool found;
  locked[lane] = true;
  atomic { found = needs_searcher; run store_buffer(lane) };
  if
  :: found -> wake_one()
  :: else
  fi
}

proctype worker(byte me) {
  bool found, searcher;
end_vacant:
  phase[me] == awake;
  if
  :: skip
  :: atomic { !mutex -> mutex = true; holding--; searching--; starting++ };
    if
    :: phase[1 - me] == asleep || queued[0] + queued[1] > starting -> republish_and_wake()
    :: else -> mutex = false
    fi;
    /* The start hook runs here. */
    atomic { !mutex -> mutex = true; starting-- };
    goto recheck
  fi;
search:
  searcher = true;
take:
  if
  :: holding > slots || in_line -> goto none
  :: else
  fi;
  if
  :: atomic { queued[0] > 0 -> queued[0]-- }
  :: atomic { queued[1] > 0 -> queued[1]-- }
  :: true -> goto none
  fi;
  if
  :: searcher ->
    atomic { searching--; searcher = false; found = needs_searcher };
#ifndef NO_CHAIN
    look_and_wake()
#endif
  :: else
  fi;
  if
  :: skip
  :: atomic { !mutex && !was_held -> held = true; was_held = true };
    atomic { !mutex -> mutex = true; holding--; in_line = true };
    republish_and_wake();
    atomic { !in_line && !mutex -> mutex = true };
    republish_and_wake()
  fi;
  arrived++;
  arrived >= LIMIT;
  goto take;

none:
  if
  :: !searcher -> searching++; goto search
  :: true
  fi;
  atomic { !mutex -> mutex = true; holding--; searching = searching - searcher; searcher = false };
recheck:
  atomic { phase[me] = asleep; found = needs_searcher; mutex = false };
#ifndef NO_RECHECK
  if
  :: found -> look(found)
  :: else
  fi;
  if
  :: atomic {
      found && !mutex -> found = false;
      if
      :: phase[me] == asleep && needs_searcher -> phase[me] = awake; holding++; searching++
      :: else
      fi
    }
  :: !found
  fi;
#endif
end_asleep:
  if
  :: phase[me] == awake -> goto search
  :: atomic { !mutex && phase[me] == asleep && threads - leaving > 1 -> phase[me] = going; leaving++ }
  fi;
  /* The stop hook runs here, and the slot is not offered until it has. */
  atomic { !mutex -> mutex = true; phase[me] = vacant; leaving--; threads-- };
  republish_and_wake();
  goto end_vacant
}

init {
  atomic {
    /* Both workers have just been woken and will find nothing, or something. */
    phase[0] = awake; phase[1] = awake;
    holding = 2; searching = 2; threads = 2;
    run worker(0); run worker(1); run producer(0); run producer(1); run timer()
  };
  arrived == PRODUCERS
}
