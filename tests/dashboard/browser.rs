//! Headless Chromium, driven over WebDriver as a person would: by what the page says.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use base64::prelude::{BASE64_STANDARD, Engine as _};
use mullion_harness::{Scratch, wait_until};
use serde_json::{Value, json};

pub const TAB: &str = "\u{e004}";
pub const ENTER: &str = "\u{e007}";
pub const ESCAPE: &str = "\u{e00c}";

pub struct Browser {
    driver: Child,
    agent: ureq::Agent,
    session: String,
}

impl Browser {
    pub fn open(scratch: &Scratch, url: &str) -> Self {
        let log = File::create(scratch.path("chromedriver.log")).expect("the log can be made");
        let mut driver = Command::new("chromedriver");
        driver.arg("--port=0").env("HOME", scratch.path("")).stdout(log).stderr(Stdio::null());
        let driver = driver.spawn().expect("chromedriver starts; `scripts/setup test` installs it");
        let agent = ureq::Agent::config_builder().http_status_as_error(false).proxy(None).build().new_agent();
        let mut browser = Self { driver, agent, session: String::new() };
        wait_until("chromedriver's port", || {
            let log = scratch.read("chromedriver.log");
            let port = log.split_once("successfully on port ").and_then(|(_, rest)| rest.split_once('.'));
            port.map(|(port, _)| browser.session = format!("http://127.0.0.1:{port}/session")).is_some()
        });
        let arguments = [
            "--headless",
            // Its own sandbox does not start as root, or in most containers.
            "--no-sandbox",
            "--disable-dev-shm-usage",
            "--disable-gpu",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            "--force-prefers-reduced-motion",
            "--window-size=1280,1800",
            &format!("--user-data-dir={}", scratch.path("profile").display()),
        ];
        let wanted =
            json!({ "goog:chromeOptions": { "args": arguments }, "goog:loggingPrefs": { "browser": "ALL" } });
        let session = browser.post("", json!({ "capabilities": { "alwaysMatch": wanted } }));
        browser.session += &format!("/{}", session["sessionId"].as_str().expect("a session has an id"));
        browser.visit(url);
        browser
    }

    pub fn visit(&self, url: &str) {
        self.post("/url", json!({ "url": url }));
    }

    /// Gives the page a screen of this size.
    pub fn resize(&self, width: u32, height: u32) {
        let screen = json!({ "width": width, "height": height, "deviceScaleFactor": 1, "mobile": false });
        self.command("Emulation.setDeviceMetricsOverride", screen);
    }

    /// Calls a method of Chromium's own protocol.
    fn command(&self, method: &str, parameters: Value) -> Value {
        self.post("/goog/cdp/execute", json!({ "cmd": method, "params": parameters }))
    }

    fn try_post(&self, path: &str, body: &Value) -> Result<Value, Value> {
        let request = self.agent.post(format!("{}{path}", self.session));
        let mut response = request.send(body.to_string()).expect("chromedriver answers");
        let mut answer: Value = serde_json::from_reader(response.body_mut().as_reader()).expect("it is JSON");
        if response.status().is_success() { Ok(answer["value"].take()) } else { Err(answer) }
    }

    #[track_caller]
    fn post(&self, path: &str, body: Value) -> Value {
        self.try_post(path, &body).unwrap_or_else(|error| panic!("{path} with {body}: {error}"))
    }

    /// The value of an expression in the page, or of the promise that it gives.
    #[track_caller]
    pub fn evaluate(&self, expression: &str) -> Value {
        self.post("/execute/sync", json!({ "script": format!("return {expression}"), "args": [] }))
    }

    /// What can be read in the element, with one space for each run of white space. A notice that has faded
    /// still has its text.
    pub fn text(&self, selector: &str) -> String {
        let text = self.evaluate(&format!("document.querySelector({})?.innerText", json!(selector)));
        Vec::from_iter(text.as_str().unwrap_or_default().split_whitespace()).join(" ")
    }

    #[track_caller]
    pub fn wait_for(&self, selector: &str, wanted: &str) {
        let mut seen = String::new();
        wait_until(&format!("{wanted:?} in {selector}"), || {
            let text = self.text(selector);
            if text != seen {
                seen = text;
                println!("{selector}: {seen:.600}");
            }
            seen.contains(wanted)
        });
    }

    /// Does something to an element, as soon as it is there.
    #[track_caller]
    fn act(&self, selector: &str, action: &str, body: &Value) {
        wait_until(&format!("{selector} to take a {action}"), || {
            let found = self.try_post("/element", &json!({ "using": "css selector", "value": selector }));
            let id =
                found.ok().and_then(|found| Some(found.as_object()?.values().next()?.as_str()?.to_owned()));
            id.is_some_and(|id| self.try_post(&format!("/element/{id}/{action}"), body).is_ok())
        });
    }

    #[track_caller]
    pub fn click(&self, selector: &str) {
        self.act(selector, "click", &json!({}));
    }

    /// Clicks whatever is at a point `[x, y]`. The second click of a double click has the `count` 2.
    pub fn click_at(&self, point: &Value, count: u8) {
        for kind in ["mousePressed", "mouseReleased"] {
            let event =
                json!({ "type": kind, "x": point[0], "y": point[1], "button": "left", "clickCount": count });
            self.command("Input.dispatchMouseEvent", event);
        }
    }

    /// Replaces a field's text. A file field takes a path.
    #[track_caller]
    pub fn fill(&self, selector: &str, text: &str) {
        self.act(selector, "clear", &json!({}));
        self.act(selector, "value", &json!({ "text": text }));
    }

    /// Presses keys, wherever the focus is.
    pub fn press(&self, keys: &str) {
        let strokes = keys
            .chars()
            .flat_map(|key| ["keyDown", "keyUp"].map(|kind| json!({ "type": kind, "value": key })));
        let actions = Vec::from_iter(strokes);
        self.post("/actions", json!({ "actions": [{ "type": "key", "id": "keys", "actions": actions }] }));
    }

    #[track_caller]
    pub fn tab_to(&self, selector: &str) {
        let has_focus =
            || self.evaluate(&format!("document.activeElement.matches({})", json!(selector))) == true;
        let is_reached = (0..60).any(|_| {
            self.press(TAB);
            has_focus()
        });
        assert!(is_reached, "Tab never reaches {selector}");
    }

    /// Leaves a picture in `target/tmp/screenshots`, for people to look at.
    pub fn photograph(&self, name: &str) {
        let shot = self.command("Page.captureScreenshot", json!({}));
        let png = BASE64_STANDARD.decode(shot["data"].as_str().unwrap_or_default()).expect("it is base64");
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("screenshots");
        fs::create_dir_all(&folder)
            .and_then(|()| fs::write(folder.join(format!("{name}.png")), png))
            .expect("it is saved");
    }

    /// Uncaught errors and breaches of the page's policy. A request that the daemon refuses is neither.
    pub fn complaints(&self) -> Vec<Value> {
        let log = self.post("/se/log", json!({ "type": "browser" }));
        let is_complaint = |entry: &&Value| entry["level"] == "SEVERE" && entry["source"] != "network";
        log.as_array().into_iter().flatten().filter(is_complaint).cloned().collect()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        drop(self.agent.delete(&self.session).call());
        drop(self.driver.kill());
        drop(self.driver.wait());
    }
}
