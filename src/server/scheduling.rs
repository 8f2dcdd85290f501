//! What the threads that serve clients ask of the system's scheduler. Each is a wish, and a refusal does no harm.

/// Otherwise Linux makes each of this thread's sleeps up to 50 µs longer.
pub fn make_sleeps_exact() {
    #[cfg(target_os = "linux")]
    let _ = nix::sys::prctl::set_timerslack(1);
}

/// Since Linux 6.12, a thread with short slices need not wait for a neighbour to finish a long one. It gets no
/// more of the core for that.
pub fn ask_for_short_slices() {
    #[cfg(target_os = "linux")]
    linux::ask_for_short_slices();
}

#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
mod linux {
    use libc::sched_attr;

    use crate::clock::{MICROSECOND, Nanos};

    const SHORTEST_SLICE: Nanos = 100 * MICROSECOND;

    pub fn ask_for_short_slices() {
        // A filter may end the process for asking, as the one in Debian's unit for Redis does.
        if has_system_call_filter() {
            return;
        }
        // A policy or a raised priority is the operator's choice, and further threads must inherit it.
        let is_ordinary =
            |now: &sched_attr| now.sched_policy == libc::SCHED_OTHER as u32 && now.sched_nice >= 0;
        if let Some(now) = attributes().filter(is_ordinary) {
            // The flag leaves threads for background work their long slices.
            let sched_flags = libc::SCHED_FLAG_RESET_ON_FORK as u64;
            set_attributes(sched_attr { sched_runtime: SHORTEST_SLICE, sched_flags, ..now });
        }
    }

    fn has_system_call_filter() -> bool {
        // SAFETY: it only reads the calling thread's mode.
        unsafe { libc::prctl(libc::PR_GET_SECCOMP) > 0 }
    }

    fn attributes() -> Option<sched_attr> {
        // SAFETY: the struct is plain numbers, and the kernel writes no more than the size it is given.
        unsafe {
            let mut attributes: sched_attr = std::mem::zeroed();
            let result =
                libc::syscall(libc::SYS_sched_getattr, 0, &raw mut attributes, size_of::<sched_attr>(), 0);
            (result == 0).then_some(attributes)
        }
    }

    fn set_attributes(attributes: sched_attr) {
        let attributes = sched_attr { size: size_of::<sched_attr>() as u32, ..attributes };
        // SAFETY: the kernel only reads it, and it has the size that it states.
        unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0) };
    }

    #[cfg(test)]
    mod tests {
        use std::thread;

        use super::*;

        /// The policy, niceness and slice. Older kernels give a slice of 0.
        fn standing() -> Option<(u32, i32, Nanos)> {
            attributes().map(|now| (now.sched_policy, now.sched_nice, now.sched_runtime))
        }

        fn on_a_thread(test: fn()) {
            thread::spawn(test).join().unwrap();
        }

        fn change_standing(policy: i32) {
            if let Some(now) = attributes().filter(|_| !has_system_call_filter()) {
                set_attributes(sched_attr {
                    sched_policy: policy as u32,
                    sched_nice: 19,
                    sched_runtime: 0,
                    ..now
                });
            }
        }

        #[test]
        fn only_the_slice_changes_and_only_for_this_thread() {
            on_a_thread(|| {
                change_standing(libc::SCHED_OTHER);
                let before = standing();
                ask_for_short_slices();
                let expected = before.map(|(policy, nice, slice)| {
                    (
                        policy,
                        nice,
                        if slice == 0 || has_system_call_filter() { slice } else { SHORTEST_SLICE },
                    )
                });
                assert_eq!(standing(), expected);
                assert_eq!(thread::spawn(standing).join().unwrap(), before);
            });
        }

        #[test]
        fn another_policy_is_left_alone() {
            on_a_thread(|| {
                change_standing(libc::SCHED_BATCH);
                let before = standing();
                ask_for_short_slices();
                assert_eq!(standing(), before);
            });
        }

        #[test]
        fn nothing_is_asked_under_a_system_call_filter() {
            on_a_thread(|| {
                let code = (libc::BPF_RET | libc::BPF_K) as u16;
                let mut allow_all = libc::sock_filter { code, jt: 0, jf: 0, k: libc::SECCOMP_RET_ALLOW };
                let program = libc::sock_fprog { len: 1, filter: &raw mut allow_all };
                let mode = libc::c_ulong::from(libc::SECCOMP_MODE_FILTER);
                // SAFETY: the kernel copies the program, which binds this thread alone and forbids nothing.
                let install = || unsafe { libc::prctl(libc::PR_SET_SECCOMP, mode, &raw const program) };
                // Some systems have no filters.
                if nix::sys::prctl::set_no_new_privs().is_ok() && install() == 0 {
                    let before = standing();
                    ask_for_short_slices();
                    assert_eq!(standing(), before);
                }
            });
        }
    }
}
