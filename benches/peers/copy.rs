//! Plain copies with no protocol: through a TLS relay, which is the floor for any other, and by unicast.

use std::{
    io::{self, BufRead, BufWriter, Read, Write},
    net::{TcpListener, TcpStream},
    sync::mpsc,
    thread,
};

use crate::{
    lab::Net,
    route::{Outlet, Payload, Route, WRITE_BYTES},
    tls::{self, Socket},
    usage::Cpu,
};

struct Unframed<R>(R);

impl<R: BufRead + Send> Outlet for Unframed<R> {
    fn read(&mut self, take: &mut dyn FnMut(&[u8])) {
        let bytes = self.0.fill_buf().unwrap();
        let length = bytes.len();
        assert!(length > 0, "the connection closed");
        take(bytes);
        self.0.consume(length);
    }
}

/// One thread that decrypts what has arrived, and encrypts it for each receiver.
pub fn relay(payload: Payload, fan_out: usize) -> Route {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, (clock, cpu)) = (listener.local_addr().unwrap(), mpsc::channel());
    thread::spawn(move || -> io::Result<()> {
        clock.send(Cpu::of_this_thread()).unwrap();
        let accept = || tls::server(Socket::new(listener.accept().unwrap().0));
        let (mut input, mut buffer) = (accept(), vec![0; WRITE_BYTES]);
        let mut outputs: Vec<_> = (0..fan_out).map(|_| accept()).collect();
        while let mut length @ 1.. = input.read(&mut buffer)? {
            while length < buffer.len() && !input.sock.0.buffer().is_empty() {
                length += input.read(&mut buffer[length..])?;
            }
            outputs.iter_mut().try_for_each(|output| output.write_all(&buffer[..length]))?;
        }
        Ok(())
    });
    let connect = || tls::client(Socket::new(TcpStream::connect(address).unwrap()));
    Route {
        inlet: Box::new(BufWriter::with_capacity(WRITE_BYTES, connect())),
        outlets: (0..fan_out).map(|_| Box::new(Unframed(connect())) as _).collect(),
        payload,
        window: payload.window(),
        cpu: cpu.recv().ok(),
        _held: Box::new(()),
    }
}

/// A queue for each receiver, so that none waits for another.
struct Queues(Vec<mpsc::Sender<Vec<u8>>>);

impl Write for Queues {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.iter().try_for_each(|queue| queue.send(bytes.into())).map_err(io::Error::other)?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A TCP connection from the first host to each of the others.
pub fn unicast(net: &Net) -> Route {
    let hosts = net.hosts();
    let listener = net.within(&hosts[0], || TcpListener::bind((net.address(&hosts[0]), 0))).unwrap();
    let connect = |host: &String| {
        let socket = Socket::new(net.within(host, || TcpStream::connect(listener.local_addr()?)).unwrap());
        let (mut stream, (queue, messages)) = (listener.accept().unwrap().0, mpsc::channel::<Vec<u8>>());
        thread::spawn(move || messages.iter().try_for_each(|message| stream.write_all(&message)));
        (queue, Box::new(Unframed(socket.0)) as Box<dyn Outlet>)
    };
    let (queues, outlets) = hosts[1..].iter().map(connect).unzip();
    let payload = Payload::FILE;
    Route {
        inlet: Box::new(Queues(queues)),
        outlets,
        payload,
        window: payload.window(),
        cpu: None,
        _held: Box::new(()),
    }
}
