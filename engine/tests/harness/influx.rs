//! Servers that take time series, and an HTTP client for them.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::ops::{Deref, DerefMut};

use super::{PATIENCE, Server, free_port};

/// A server and the port of its HTTP listener.
pub struct Influx {
    pub server: Server,
    pub http_port: u16,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    /// In lower case.
    head: String,
    pub body: String,
}

/// A connection that is kept alive.
pub struct Client(BufReader<TcpStream>);

impl Reply {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.body).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }

    #[track_caller]
    pub fn expect(&self, status: u16, phrase: &str) {
        assert!(self.status == status && self.body.contains(phrase), "{self:?}");
    }
}

impl Client {
    pub fn connect(port: u16) -> io::Result<Client> {
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_nodelay(true)?;
        Ok(Client(BufReader::new(stream)))
    }

    /// `line` is a method and a path.
    pub fn send(&mut self, line: &str, headers: &[&str], body: &[u8]) -> io::Result<Reply> {
        let headers: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
        let length = body.len();
        let head = format!(
            "{line} HTTP/1.1\r\nHost: localhost\r\n{headers}Content-Length: {length}\r\n\r\n"
        );
        self.0.get_mut().write_all(head.as_bytes())?;
        self.0.get_mut().write_all(body)?;
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            if self.0.read_line(&mut head)? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        let mut reply = Reply {
            status: head[9..12].parse().unwrap(),
            head: head.to_lowercase(),
            body: String::new(),
        };
        let length = reply.header("content-length").map_or(0, |length| length.parse().unwrap());
        (&mut self.0).take(length).read_to_string(&mut reply.body)?;
        Ok(reply)
    }
}

impl Influx {
    /// A running single server.
    pub fn single() -> Influx {
        let http_port = free_port();
        Influx { server: Server::start(&format!("http: {{port: {http_port}}}")), http_port }
    }

    /// The running nodes of a mesh. `extra` goes at the end of each config, so indented lines
    /// extend the `cluster` section.
    pub fn mesh<const N: usize>(extra: &str) -> [Influx; N] {
        let ports: [u16; N] = std::array::from_fn(|_| free_port());
        std::array::from_fn(|index| {
            let config = mesh_config(index + 1, ports[index], &ports, extra);
            Influx { server: Server::start(&config), http_port: ports[index] }
        })
    }

    pub fn send(&self, line: &str, headers: &[&str], body: impl AsRef<[u8]>) -> Reply {
        Client::connect(self.http_port).unwrap().send(line, headers, body.as_ref()).unwrap()
    }

    /// Writes to the database `metrics`.
    pub fn post(&self, lines: &str) -> Reply {
        self.send("POST /write?db=metrics", &[], lines)
    }

    /// Asks `/query` about the database `metrics`, in SQL.
    pub fn ask(&self, statements: &str) -> Reply {
        self.ask_with("&language=sql", statements)
    }

    /// Asks with more parameters in the URL. Unless they name another language, that is in InfluxQL.
    pub fn ask_with(&self, parameters: &str, statements: &str) -> Reply {
        let form =
            form_urlencoded::Serializer::new(String::new()).append_pair("q", statements).finish();
        self.send(&format!("POST /query?db=metrics{parameters}"), &[], form)
    }

    /// Has `/query` run statements that must succeed.
    #[track_caller]
    pub fn order(&self, statements: &str) {
        let reply = self.ask(statements);
        assert!(reply.status == 200 && !reply.body.contains("\"error\""), "{reply:?}");
    }
}

pub fn mesh_config(node_id: usize, port: u16, peers: &[u16], extra: &str) -> String {
    let peers: Vec<String> = peers.iter().map(|port| format!("127.0.0.1:{port}")).collect();
    format!(
        "cluster:\n  node_id: {node_id}\n  cluster_addr: 127.0.0.1:{port}\n  peers: {peers:?}\n{extra}"
    )
}

impl Deref for Influx {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.server
    }
}

impl DerefMut for Influx {
    fn deref_mut(&mut self) -> &mut Server {
        &mut self.server
    }
}
