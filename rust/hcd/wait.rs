// SPDX-License-Identifier: GPL-2.0

//! Uninterruptible waits with a time limit, which `CondVar` lacks.

use core::{
    mem::MaybeUninit,
    ptr, //
};

use kernel::{
    prelude::*,
    static_lock_class,
    task::{
        might_sleep,
        MAX_SCHEDULE_TIMEOUT,
        TASK_NORMAL,
        TASK_UNINTERRUPTIBLE, //
    },
    time::{
        msecs_to_jiffies,
        Delta, //
    },
    types::Opaque, //
};

use super::bindings;

#[pin_data]
pub(super) struct WaitQueue {
    #[pin]
    head: Opaque<bindings::wait_queue_head>,
}

impl WaitQueue {
    pub(super) fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            // SAFETY: `slot` is pinned and valid for writes. The name and the key are static.
            head <- Opaque::ffi_init(|slot| unsafe {
                bindings::__init_waitqueue_head(
                    slot,
                    c"usb_hcd_waiters".as_char_ptr(),
                    static_lock_class!().as_ptr(),
                )
            }),
        })
    }

    pub(super) fn wake_all(&self) {
        // SAFETY: `head` is an initialised wait queue.
        unsafe { bindings::__wake_up(self.head.get(), TASK_NORMAL, 0, ptr::null_mut()) };
    }

    /// Sleeps until `ready`, which must not sleep itself, gives a value or `limit` has passed.
    pub(super) fn wait<R>(
        &self,
        limit: Option<Delta>,
        mut ready: impl FnMut() -> Option<R>,
    ) -> Option<R> {
        might_sleep();
        let mut jiffies = limit
            .and_then(|limit| u32::try_from(limit.as_millis_ceil().max(0)).ok())
            .and_then(|millis| isize::try_from(msecs_to_jiffies(millis)).ok())
            .unwrap_or(MAX_SCHEDULE_TIMEOUT);

        let mut entry = MaybeUninit::<bindings::wait_queue_entry>::uninit();
        let entry = entry.as_mut_ptr();
        // SAFETY: `entry` is valid for writes, and stays in place until this function returns.
        unsafe { bindings::init_wait_entry(entry, 0) };

        let result = loop {
            // SAFETY: Both are initialised, and `finish_wait` below takes `entry` off the queue.
            unsafe { bindings::prepare_to_wait(self.head.get(), entry, TASK_UNINTERRUPTIBLE) };
            let result = ready();
            if result.is_some() || jiffies == 0 {
                break result;
            }
            // SAFETY: `jiffies` is positive.
            jiffies = unsafe { bindings::schedule_timeout(jiffies) };
        };

        // SAFETY: `entry` was prepared on this queue.
        unsafe { bindings::finish_wait(self.head.get(), entry) };
        result
    }
}
