//! A link between two of a test's own processes that the test can cut or slow down.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

pub struct Relay {
    pub address: String,
    is_cut: Arc<AtomicBool>,
}

impl Relay {
    pub fn to(target: &str) -> Self {
        Self::delayed(target, Duration::ZERO)
    }

    /// Whatever it reads waits this long, in each direction.
    pub fn delayed(target: &str, delay: Duration) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let target = target.to_owned();
        let relay = Self { address: listener.local_addr().unwrap().to_string(), is_cut: Arc::default() };
        let is_cut = relay.is_cut.clone();
        thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let Ok(far) = TcpStream::connect(&target) else { continue };
                for (from, to) in [(near.try_clone().unwrap(), far.try_clone().unwrap()), (far, near)] {
                    let is_cut = is_cut.clone();
                    thread::spawn(move || carry(from, to, delay, &is_cut));
                }
            }
        });
        relay
    }

    /// While it is cut, bytes vanish and nobody is told.
    pub fn set_cut(&self, is_cut: bool) {
        self.is_cut.store(is_cut, Ordering::SeqCst);
    }
}

fn carry(mut from: TcpStream, mut to: TcpStream, delay: Duration, is_cut: &AtomicBool) {
    let mut bytes = vec![0; 1 << 16];
    let mut has_lost_bytes = false;
    to.set_nodelay(true).unwrap();
    while let Ok(count @ 1..) = from.read(&mut bytes) {
        thread::sleep(delay);
        if is_cut.load(Ordering::SeqCst) {
            has_lost_bytes = true;
        } else if has_lost_bytes || to.write_all(&bytes[..count]).is_err() {
            break;
        }
    }
    let _ = to.shutdown(Shutdown::Both);
}
