//! The dashboard in headless Chromium, which is driven through its debugging pipe.

use std::{
    io::{BufRead, BufReader, Write},
    process::{Child, ChildStdout, Command, Stdio},
};

use serde_json::{Value, json};

use crate::{
    harness::{Group, wait_until},
    http::{HOSTILE, http_address},
    udp::Broadcast,
};

/// Chromium reads commands from descriptor 3 and answers on 4. It can resolve no name, so it reaches only loopback.
const LAUNCH: &str = "exec timeout 200 chromium --headless --no-sandbox --disable-gpu --disable-background-networking \
                      --no-proxy-server --host-resolver-rules='MAP * ~NOTFOUND, EXCLUDE 127.0.0.1' \
                      --user-data-dir=profile --remote-debugging-pipe 3<&0 4>&1 </dev/null >chromium.log 2>&1";

struct Browser {
    process: Child,
    answers: BufReader<ChildStdout>,
    session: Option<Value>,
}

impl Browser {
    fn open(group: &Group, url: &str) -> Self {
        let mut command = Command::new("sh");
        command.args(["-c", LAUNCH]).current_dir(group.path("")).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut process = command.spawn().unwrap();
        let mut browser = Self { answers: BufReader::new(process.stdout.take().unwrap()), process, session: None };
        let tab = browser.call("Target.createTarget", json!({"url": url}))["targetId"].take();
        let mut attached = browser.call("Target.attachToTarget", json!({"targetId": tab, "flatten": true}));
        browser.session = Some(attached["sessionId"].take());
        browser
    }

    fn call(&mut self, method: &str, params: Value) -> Value {
        let mut call = json!({"id": 1, "method": method, "params": params});
        if let Some(session) = &self.session {
            call["sessionId"] = session.clone();
        }
        write!(self.process.stdin.as_ref().unwrap(), "{call}\0").unwrap();
        let messages = (&mut self.answers).split(0).map(|bytes| serde_json::from_slice::<Value>(&bytes.unwrap()));
        messages.flatten().find(|message| message["id"] == 1).expect("Chromium has ended")["result"].take()
    }

    fn evaluate(&mut self, script: &str) -> Value {
        self.call("Runtime.evaluate", json!({"expression": script}))["result"]["value"].take()
    }

    #[track_caller]
    fn shows(&mut self, words: &str) {
        wait_until(words, || {
            self.evaluate("document.body.innerText").as_str().is_some_and(|text| text.contains(words))
        });
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // Waiting closes the pipe, at which Chromium ends.
        let _ = self.process.wait();
    }
}

#[test]
#[ignore = "needs chromium"]
fn an_open_dashboard_shows_a_takeover() {
    let mut group = Group::of(&["a0", "a1", "a2", HOSTILE]);
    group.add("b0", &["--http", "0"]);
    group.settle();
    let leader = group.cluster("a0")["leader"].as_str().unwrap().to_owned();
    let _broadcast = Broadcast::start(&group, "b0", &["a0", "a1", "a2", HOSTILE], &[]);
    let mut browser = Browser::open(&group, &format!("http://{}/", http_address(&group, "b0")));
    browser.shows(&format!("led by {leader}"));
    browser.shows("live from b0 to 4 hosts");
    browser.shows("<img src=x onerror=alert(1)>");
    assert_eq!(browser.evaluate("window.neverReloaded = true; document.images.length"), 0);
    assert_eq!(browser.evaluate("document.querySelectorAll('.tree rect').length"), 5);

    group.kill(&leader);
    browser.shows(&format!("took over from {leader} in test/a"));
    let successor = group.cluster("a2")["leader"].as_str().unwrap().replace('\u{202e}', "\\u{202e}");
    browser.shows(&format!("led by {successor}"));

    group.kill("b0");
    browser.shows("This node does not answer");
    assert_eq!(browser.evaluate("window.neverReloaded"), true);
}
