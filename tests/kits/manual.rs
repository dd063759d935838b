//! The commands and code of the manual.

use std::fs;
use std::net::TcpListener;

use mullion_harness::{Scratch, in_repository};

use crate::project::{Project, shell};

/// Waits until the pipeline in the second terminal has read all of the sample.
const CATCH_UP: &str = r#"
for _ in $(seq 1800); do
  [[ $(mullion status --json 2>/dev/null) =~ \"records_processed\":\ ?$(wc -l <sample.jsonl)[^0-9] ]] && break
  sleep 0.1
done
"#;

/// What follows the opening fence of each of a page's blocks, and the block's text.
fn blocks(page: &str) -> Vec<(String, String)> {
    let text = fs::read_to_string(in_repository(page)).unwrap();
    let fenced = text.split("\n```").skip(1).step_by(2);
    fenced.map(|block| block.split_once('\n').map(|(tag, body)| (tag.into(), body.into())).unwrap()).collect()
}

#[test]
fn the_tutorial_runs_as_it_is_written() {
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
    let (mut script, mut expected) =
        (format!("export MULLION_ADMIN={address} MULLION_TOKEN=for-the-tutorial-test\n"), Vec::new());
    let mut after_each = "";
    for (tag, body) in blocks("docs/tutorial.md") {
        script += &match tag.split_once(' ').unwrap_or((&tag, "")) {
            ("sh", "") => format!("{body}\n{after_each}"),
            ("sh", "second-terminal") => {
                after_each = CATCH_UP;
                let body = body.replace("127.0.0.1:7171", &address);
                format!("set -m\n({body}) &>second.log &\ntrap \"kill -- -$!\" EXIT\nset +m\n{CATCH_UP}")
            }
            ("rust", file) => format!("cat >{file} <<'END'\n{body}\nEND\n"),
            ("text", "") => {
                expected.extend(body.lines().map(String::from));
                continue;
            }
            _ => panic!("the test cannot run a block of {tag}"),
        };
    }
    let scratch = Scratch::new();
    let ended = shell(&scratch.path(""), &script);
    let mut output = ended.succeeded().stdout.as_str();
    assert!(expected.len() > 10);
    // An ellipsis stands for what differs from run to run.
    for piece in expected.iter().flat_map(|line| line.split('…')) {
        output = output.split_once(piece).unwrap_or_else(|| panic!("no {piece:?} in:\n{output}")).1;
    }
}

#[test]
fn the_python_and_javascript_pages_run_as_they_are_written() {
    for (page, language, command) in
        [("python", "python", "python3 page.py"), ("javascript", "js", "node page.js")]
    {
        let project = Project::new("page", "aggregate", language);
        let code = blocks(&format!("docs/{page}.md")).into_iter().filter(|(tag, _)| tag == language);
        let code: Vec<_> = code.map(|(_, body)| body).collect();
        assert!(code.last().is_some_and(|last| last.contains("assert")));
        fs::write(project.folder.join(command.split_once(' ').unwrap().1), code.join("\n\n")).unwrap();
        project.shell(command).succeeded();
    }
}
