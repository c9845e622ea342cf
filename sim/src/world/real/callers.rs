//! Finds out which node a connection comes from. All nodes dial from the same loopback address, so only the
//! kernel knows. `/proc` maps the connection's two ports to a socket, and that socket to its process.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read};

use parking_lot::Mutex;

use crate::story::NodeId;

/// The run's processes by their ids, each with the node on whose machine it is.
#[derive(Default)]
pub(super) struct Callers(Mutex<BTreeMap<u32, NodeId>>);

impl Callers {
    pub fn add(&self, process: u32, node: NodeId) {
        self.0.lock().insert(process, node);
    }

    pub fn find(&self, from_port: u16, to_port: u16) -> io::Result<Option<NodeId>> {
        let Some(socket) = socket_between(from_port, to_port)? else { return Ok(None) };
        let mut processes = self.0.lock();
        let mut ended = Vec::new();
        let owner = processes.iter().find(|(process, _)| {
            let files = fs::read_dir(format!("/proc/{process}/fd"));
            let files = files.inspect_err(|_| ended.push(**process)).into_iter().flatten();
            let mut targets = files.flat_map(|file| fs::read_link(file?.path()));
            targets.any(|target| target.as_os_str() == socket.as_str())
        });
        let owner = owner.map(|(_, node)| *node);
        processes.retain(|process, _| !ended.contains(process));
        Ok(owner)
    }
}

/// Finds the dialling end of the connection between two ports. Returns its name as the links in
/// `/proc/PID/fd` have it.
fn socket_between(from_port: u16, to_port: u16) -> io::Result<Option<String>> {
    let near = format!(":{from_port:04X}");
    let far = format!(":{to_port:04X}");
    // The list is read twice. It is not a snapshot, and may skip a socket while others close.
    let [once, again] = [(); 2].map(|()| File::open("/proc/net/tcp"));
    for line in BufReader::new(once?.chain(again?)).lines() {
        if let [_, local, remote, _, _, _, _, _, _, inode, ..] =
            line?.split_whitespace().collect::<Vec<_>>()[..]
            && local.ends_with(&near)
            && remote.ends_with(&far)
        {
            return Ok(Some(format!("socket:[{inode}]")));
        }
    }
    Ok(None)
}

#[cfg(test)]
mod tests {
    use std::net::TcpStream;

    use super::*;
    use crate::world::real::proxy::{listen, port};

    #[test]
    fn a_connection_is_traced_to_its_process_if_that_is_one_of_the_run() {
        let listener = listen().unwrap();
        let callers = Callers::default();
        let stream = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let find = || callers.find(stream.local_addr().unwrap().port(), port(&listener)).unwrap();
        assert_eq!(find(), None);
        callers.add(std::process::id(), NodeId(2));
        assert_eq!(find(), Some(NodeId(2)));
    }
}
