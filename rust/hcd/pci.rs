// SPDX-License-Identifier: GPL-2.0

//! Host controllers on PCI.
//!
//! `kernel::pci::Driver` is of no use here. It stores its own data in the device's driver data,
//! where usbcore and the C companion drivers expect to find a `struct usb_hcd`.

use core::marker::PhantomData;

use kernel::{
    container_of, device,
    error::to_result,
    prelude::*,
    sync::aref::ARef,
    types::{
        Opaque,
        ScopeGuard, //
    },
};

use super::{
    bindings::{
        self,
        pci_dev,
        usb_hcd, //
    },
    dma::raw_device,
    table::{
        errno,
        Hooks, //
    },
    Controller,
    Driver,
    Resources, //
};

/// Who made a controller, and which one it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Identity {
    pub(crate) vendor: u16,
    pub(crate) device: u16,
    pub(crate) revision: u8,
}

/// A controller's PCI function.
///
/// # Invariants
///
/// The device is part of a `struct pci_dev`.
pub(crate) struct Function(ARef<device::Device>);

impl Function {
    /// # Safety
    ///
    /// `device` must be part of a valid `struct pci_dev`.
    unsafe fn new(device: *mut bindings::device) -> Self {
        // SAFETY: By this function's requirements, which are also the type's invariant.
        Self(unsafe { device::Device::get_device(device) })
    }

    fn as_raw(&self) -> *mut pci_dev {
        // SAFETY: By the type invariant.
        unsafe { container_of!(raw_device(&self.0), pci_dev, dev) }
    }

    pub(crate) fn identity(&self) -> Identity {
        let raw = self.as_raw();
        // SAFETY: The function is valid, and these fields do not change.
        let (vendor, device, revision) = unsafe { ((*raw).vendor, (*raw).device, (*raw).revision) };
        Identity {
            vendor,
            device,
            revision,
        }
    }

    pub(crate) fn read_config(&self, offset: u8) -> Result<u8> {
        let mut value = 0;
        // SAFETY: The function is valid, and `value` is valid for writes.
        match unsafe { bindings::pci_read_config_byte(self.as_raw(), offset.into(), &mut value) } {
            0 => Ok(value),
            _ => Err(EIO),
        }
    }

    /// Turns bus mastering off. Does not sleep.
    pub(crate) fn cut_off_dma(&self) {
        // SAFETY: The function is valid.
        unsafe { bindings::pci_clear_master(self.as_raw()) };
    }

    /// Whether the interrupt is a message, which no other device shares.
    pub(crate) fn uses_messages(&self) -> bool {
        let raw = self.as_raw();
        // SAFETY: The function is valid, and these fields are plain data.
        unsafe { (*raw).msi_enabled() != 0 || (*raw).msix_enabled() != 0 }
    }
}

/// The PCI side of a driver.
pub(crate) trait PciDriver: 'static {
    type Driver: Driver;

    /// The name in `/sys/bus/pci/drivers`.
    const NAME: &'static CStr;
    /// The class, subclass and programming interface to bind to.
    const CLASS: u32;

    /// Whether MSI and MSI-X work on a chip. Asked only for xHCI: usbcore chooses for EHCI.
    fn allows_messages(_identity: Identity) -> bool {
        true
    }

    /// Makes the driver, and leaves the controller halted. The interrupt mode is settled by now.
    fn probe(function: Function, resources: Resources<'_>) -> Result<Controller<Self::Driver>>;
}

/// The entries of a `MODULE_DEVICE_TABLE` that matches one class.
pub(crate) type IdTable = [bindings::pci_device_id; 2];

pub(crate) const fn id_table<P: PciDriver>() -> IdTable {
    let end: bindings::pci_device_id = pin_init::zeroed();
    let any = u32::MAX;
    let class = bindings::pci_device_id {
        vendor: any,
        device: any,
        subvendor: any,
        subdevice: any,
        class: P::CLASS,
        class_mask: any,
        ..end
    };
    [class, end]
}

/// Tells `depmod` which devices `$driver` is for.
macro_rules! device_table {
    ($driver:ty) => {
        #[allow(unsafe_code, reason = "modpost finds the table by this name")]
        #[export_name = concat!("__mod_device_table__kmod_", module_path!(), "__pci__ids")]
        #[used]
        static PCI_IDS: $crate::hcd::pci::IdTable = $crate::hcd::pci::id_table::<$driver>();
    };
}
pub(crate) use device_table;

/// The functions of a `struct pci_driver`, and the hooks that differ on PCI.
struct Callbacks<P>(PhantomData<P>);

impl<P: PciDriver> Callbacks<P> {
    const IDS: &'static IdTable = &id_table::<P>();

    const TABLE: &'static bindings::hc_driver = &bindings::hc_driver {
        reset: Some(Self::reset),
        start: Some(Self::start),
        stop: Some(Self::stop),
        ..Hooks::<P::Driver>::TABLE
    };

    /// # Safety
    ///
    /// `hcd` must be a valid bus that was made from [`Self::TABLE`].
    unsafe fn function(hcd: *mut usb_hcd) -> Function {
        // SAFETY: Only `probe` makes such buses, and it does so on PCI functions.
        unsafe { Function::new((*hcd).self_.controller) }
    }

    /// Whether it falls to us to manage the interrupt along with `hcd`. usbcore does it for EHCI.
    ///
    /// # Safety
    ///
    /// `hcd` must be valid.
    unsafe fn owns_interrupt(hcd: *mut usb_hcd) -> bool {
        // SAFETY: By this function's requirements.
        P::Driver::SUPERSPEED && unsafe { bindings::usb_hcd_is_primary_hcd(hcd) } != 0
    }

    /// # Safety
    ///
    /// The hook contract of [`Hooks`].
    unsafe extern "C" fn reset(hcd: *mut usb_hcd) -> c_int {
        // SAFETY: The hook contract.
        let (function, owns_interrupt) =
            unsafe { (Self::function(hcd), Self::owns_interrupt(hcd)) };
        let raw = function.as_raw();

        if owns_interrupt {
            let mut modes = bindings::PCI_IRQ_INTX;
            if P::allows_messages(function.identity()) {
                modes |= bindings::PCI_IRQ_MSIX | bindings::PCI_IRQ_MSI;
            }
            // SAFETY: The function is enabled, and has no vectors yet.
            let count = unsafe { bindings::pci_alloc_irq_vectors(raw, 1, 1, modes) };
            if count < 0 {
                dev_err!(function.0, "the controller has no usable interrupt\n");
                return count;
            }
        }

        // SAFETY: The hook contract. `usb_hcd_pci_probe` has claimed the registers.
        let result = unsafe { Hooks::attach(hcd, |resources| P::probe(function, resources)) };
        if owns_interrupt && result.is_err() {
            // SAFETY: The function is being probed, and no handler uses the vector.
            unsafe { bindings::pci_free_irq_vectors(raw) };
        }
        errno(result)
    }

    /// # Safety
    ///
    /// The hook contract of [`Hooks`].
    unsafe extern "C" fn start(hcd: *mut usb_hcd) -> c_int {
        // SAFETY: The hook contract.
        if !unsafe { Self::owns_interrupt(hcd) } {
            // SAFETY: The hook contract.
            return unsafe { Hooks::<P::Driver>::start(hcd) };
        }

        // SAFETY: The hook contract.
        let function = unsafe { Self::function(hcd) };
        let raw = function.as_raw();
        // SAFETY: `reset` allocated the vector, and no handler uses it when this runs.
        let vectors = ScopeGuard::new(|| unsafe { bindings::pci_free_irq_vectors(raw) });
        let (flags, name) = if function.uses_messages() {
            (0, P::NAME)
        } else {
            (bindings::IRQF_SHARED as c_ulong, P::Driver::NAME)
        };

        // SAFETY: The handler takes a bus, which stays valid until `stop` or the failure below
        // frees the interrupt. The name is static.
        unsafe {
            (*hcd).set_msi_enabled(function.uses_messages().into());
            (*hcd).set_msix_enabled((*raw).msix_enabled());
            let irq = bindings::pci_irq_vector(raw, 0) as c_uint;
            let (handler, name) = (bindings::usb_hcd_irq, name.as_char_ptr());
            let error = bindings::request_irq(irq, Some(handler), flags, name, hcd.cast());
            if error != 0 {
                return error;
            }
            let error = Hooks::<P::Driver>::start(hcd);
            if error != 0 {
                bindings::free_irq(irq, hcd.cast());
                return error;
            }
        }
        vectors.dismiss();
        0
    }

    /// # Safety
    ///
    /// The hook contract of [`Hooks`].
    unsafe extern "C" fn stop(hcd: *mut usb_hcd) {
        // SAFETY: The hook contract, by which `start` has succeeded.
        unsafe {
            Hooks::<P::Driver>::stop(hcd);
            if Self::owns_interrupt(hcd) {
                let raw = Self::function(hcd).as_raw();
                bindings::free_irq(bindings::pci_irq_vector(raw, 0) as c_uint, hcd.cast());
                bindings::pci_free_irq_vectors(raw);
            }
        }
    }

    /// # Safety
    ///
    /// Only the PCI core may call this.
    unsafe extern "C" fn probe(raw: *mut pci_dev, _id: *const bindings::pci_device_id) -> c_int {
        // SAFETY: The function is being probed. The table lives as long as the module, and usbcore
        // leaves the primary bus in the driver data.
        let result = unsafe {
            Self::keep_awake(raw, true);
            to_result(bindings::usb_hcd_pci_probe(raw, Self::TABLE))
                .and_then(|()| {
                    let primary = bindings::dev_get_drvdata(&raw const (*raw).dev);
                    Hooks::<P::Driver>::add_second_bus(primary.cast())
                        .inspect_err(|_| bindings::usb_hcd_pci_remove(raw))
                })
                .inspect_err(|_| Self::keep_awake(raw, false))
        };
        errno(result)
    }

    /// Takes or drops a runtime PM reference for a driver that cannot suspend.
    ///
    /// The PM core would remember a refused runtime suspend as an error, also for the next driver.
    ///
    /// # Safety
    ///
    /// `raw` must be valid, and calls must alternate, starting with `true`.
    #[cfg_attr(not(CONFIG_PM), expect(unused_variables))]
    unsafe fn keep_awake(raw: *mut pci_dev, awake: bool) {
        #[cfg(CONFIG_PM)]
        if !P::Driver::HAS_SUSPEND {
            let count = bindings::RPM_GET_PUT as c_int;
            // SAFETY: By this function's requirements.
            unsafe {
                if awake {
                    bindings::__pm_runtime_resume(&raw mut (*raw).dev, count);
                } else {
                    bindings::__pm_runtime_idle(&raw mut (*raw).dev, count);
                }
            }
        }
    }

    /// # Safety
    ///
    /// Only the PCI core may call this.
    unsafe extern "C" fn remove(raw: *mut pci_dev) {
        // SAFETY: `probe` succeeded, so the driver data is the primary bus.
        unsafe {
            let primary = bindings::dev_get_drvdata(&raw const (*raw).dev);
            Hooks::<P::Driver>::remove_second_bus(primary.cast());
            bindings::usb_hcd_pci_remove(raw);
            Self::keep_awake(raw, false);
        }
    }
}

/// Keeps a [`PciDriver`] registered.
///
/// # Invariants
///
/// `driver` is registered with the PCI core.
#[pin_data(PinnedDrop)]
pub(crate) struct Registration {
    #[pin]
    driver: Opaque<bindings::pci_driver>,
}

// SAFETY: A driver may be unregistered on any thread.
unsafe impl Send for Registration {}
// SAFETY: The type has no methods that take `&self`.
unsafe impl Sync for Registration {}

impl Registration {
    pub(crate) fn new<P: PciDriver>(
        name: &'static CStr,
        module: &'static ThisModule,
    ) -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            driver <- Opaque::try_ffi_init(|slot: *mut bindings::pci_driver| {
                let mut driver = bindings::pci_driver {
                    name: P::NAME.as_char_ptr(),
                    id_table: Callbacks::<P>::IDS.as_ptr(),
                    probe: Some(Callbacks::<P>::probe),
                    remove: Some(Callbacks::<P>::remove),
                    shutdown: Some(bindings::usb_hcd_pci_shutdown),
                    ..Default::default()
                };
                #[cfg(CONFIG_PM)]
                {
                    driver.driver.pm = &raw const bindings::usb_hcd_pci_pm_ops;
                }
                // SAFETY: `slot` is valid for writes, and pinned until `drop` unregisters it.
                to_result(unsafe {
                    slot.write(driver);
                    bindings::__pci_register_driver(slot, module.as_ptr(), name.as_char_ptr())
                })
            }),
        })
    }
}

#[pinned_drop]
impl PinnedDrop for Registration {
    fn drop(self: Pin<&mut Self>) {
        // SAFETY: By the type invariant.
        unsafe { bindings::pci_unregister_driver(self.driver.get()) };
    }
}
