// SPDX-License-Identifier: GPL-2.0

//! The rules that devices and hubs enforce.

use model_base::Rule;

/// Data toggles and sequence numbers agree between host and device.
pub const TOGGLE: Rule = Rule("usb-toggle");
/// A token goes to an endpoint of the selected setting.
pub const NO_SUCH_ENDPOINT: Rule = Rule("usb-no-such-endpoint");
/// A token suits the type of its endpoint.
pub const TRANSFER_TYPE: Rule = Rule("usb-transfer-type");
/// No packet is longer than the endpoint's maximum.
pub const PACKET_SIZE: Rule = Rule("usb-packet-size");
/// A control transfer has the stages, the direction and the length that its request gives.
pub const CONTROL_STAGES: Rule = Rule("usb-control-stages");
/// A periodic endpoint moves no more packets in a microframe than it has declared.
pub const PERIODIC_PACKETS: Rule = Rule("usb-periodic-packets");
/// A stream ID is 0 on an endpoint without streams, and else one that the endpoint has.
pub const STREAM_ID: Rule = Rule("usb-stream-id");
/// A sink receives the agreed pattern.
pub const DATA: Rule = Rule("usb-data");

/// A split gives the speed of the device.
pub const SPLIT_SPEED: Rule = Rule("tt-speed");
/// After a control or bulk split is abandoned, CLEAR_TT_BUFFER comes before the next one.
pub const STALE_BUFFER: Rule = Rule("tt-stale-buffer");
/// A control or bulk complete-split follows a start-split that the translator still holds.
pub const COMPLETE_WITHOUT_START: Rule = Rule("tt-complete-without-start");
/// No periodic start-split is sent in microframe 7.
pub const START_MICROFRAME: Rule = Rule("tt-start-microframe");
/// A microframe has at most 16 periodic start-splits.
pub const TOO_MANY_STARTS: Rule = Rule("tt-too-many-starts");
/// An isochronous OUT comes in pieces of 188 bytes, one in each microframe, with nothing between.
pub const ISOCHRONOUS_PIECES: Rule = Rule("tt-isochronous-pieces");
/// A periodic transaction waits less than three microframes for the full-speed bus.
pub const PIPELINE_OVERRUN: Rule = Rule("tt-pipeline-overrun");
/// Periodic transactions take at most 900 µs of a frame, and end before it does.
pub const FRAME_BUDGET: Rule = Rule("tt-frame-budget");
/// A periodic complete-split comes two microframes after its start-split at the earliest.
pub const COMPLETE_EARLY: Rule = Rule("tt-complete-early");
/// A periodic result is collected in the microframe after the one in which it arose.
pub const COMPLETE_LATE: Rule = Rule("tt-complete-late");
/// Periodic complete-splits go on until the transaction has ended.
pub const COMPLETE_MISSING: Rule = Rule("tt-complete-missing");
