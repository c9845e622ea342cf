//! Running the binary's other commands, and asking its HTTP listener.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::{Command, Output};

use crate::harness::{BINARY, Server};

pub fn understudy(arguments: &[&str]) -> Command {
    let mut command = Command::new(BINARY);
    command.env_clear().args(arguments);
    command
}

fn printed(output: &Output) -> String {
    String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()).into_owned()
}

pub trait Ending {
    /// What it prints on its standard output.
    fn succeeds(&mut self) -> String;
    /// All that it prints.
    fn fails(&mut self) -> String;
}

impl Ending for Command {
    #[track_caller]
    fn succeeds(&mut self) -> String {
        let output = self.output().unwrap();
        assert!(output.status.success(), "{self:?}: {}", printed(&output));
        String::from_utf8(output.stdout).unwrap()
    }

    #[track_caller]
    fn fails(&mut self) -> String {
        let output = self.output().unwrap();
        assert_eq!(output.status.code(), Some(1), "{self:?}: {}", printed(&output));
        printed(&output)
    }
}

impl Server {
    /// Where its HTTP listener is, once it has said so.
    pub fn http_listener(&self) -> String {
        crate::harness::eventually("the server names its HTTP listener", || {
            let log = self.log();
            let (_, rest) = log.split_once("listening for HTTP on ")?;
            Some(rest.split_once(['\n', '"'])?.0.to_owned())
        })
    }

    /// A command with this server's address as its first argument.
    pub fn operate(&self, name: &str, arguments: &[&str]) -> Command {
        let mut command = understudy(&[name, &self.http_listener()]);
        command.args(arguments).current_dir(self.file(""));
        command
    }

    /// The whole response to `request`, which is a method and a path.
    pub fn ask_http(&self, request: &str, headers: &str, body: &str) -> String {
        let mut stream = TcpStream::connect(self.http_listener()).unwrap();
        let mut response = String::new();
        let length = body.len();
        let head =
            format!("{request} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n{headers}");
        stream
            .write_all(format!("{head}Content-Length: {length}\r\n\r\n{body}").as_bytes())
            .unwrap();
        stream.read_to_string(&mut response).unwrap();
        response
    }

    pub fn get(&self, path: &str) -> String {
        self.ask_http(&format!("GET {path}"), "", "")
    }
}
