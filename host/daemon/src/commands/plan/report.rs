//! A plan in words.

use mullion_engine::change_plan::{Action, ChangePlan, Consent, Fate, Part, PlannedChange};
use unicode_width::UnicodeWidthStr;

use crate::admin::Address;
use crate::terminal::{count, one_line};

const NO_CHANGES: &str = "No changes: the pipeline file has nothing new.\n";

/// What `apply` would do, and the command that does it. `admin` is the address that the user gave.
pub fn planned(plan: &ChangePlan, admin: Option<&Address>) -> String {
    if plan.changes.is_empty() {
        return NO_CHANGES.into();
    }
    let [added, changed, removed] = tally(plan);
    format!(
        "{}\nPlan: {added} to add, {changed} to change, {removed} to remove. \
         Nothing has changed yet. To carry it out, run\n\n  {}\n",
        list(plan, false),
        command(plan, admin)
    )
}

/// What `apply` has done.
pub fn applied(plan: &ChangePlan) -> String {
    if plan.changes.is_empty() {
        return NO_CHANGES.into();
    }
    let [added, changed, removed] = tally(plan);
    let pause = plan.pause_seconds.unwrap_or_default() * 1e3;
    format!(
        "{}\nApplied: {added} added, {changed} changed, {removed} removed. The stream paused for {pause:.2} ms.\n",
        list(plan, true)
    )
}

fn tally(plan: &ChangePlan) -> [usize; 3] {
    [Action::Add, Action::Change, Action::Remove]
        .map(|action| plan.changes.iter().filter(|change| change.action == action).count())
}

/// A line for each change, with what becomes of its state, and its details below that.
fn list(plan: &ChangePlan, is_applied: bool) -> String {
    let width = plan.changes.iter().map(|change| heading(change).width()).max().unwrap_or(0);
    let mut text = String::new();
    for change in &plan.changes {
        let heading = heading(change);
        text += &heading;
        if let Some(fate) = change.state {
            text += &format!("{}  state: {}", " ".repeat(width - heading.width()), fate_in_words(fate));
        }
        text.push('\n');
        for (label, detail) in details(change, is_applied) {
            for (index, line) in detail.lines().enumerate() {
                text +=
                    &format!("    {:<8}  {}\n", if index == 0 { label } else { "" }, one_line(line.trim()));
            }
        }
    }
    text
}

fn heading(change: &PlannedChange) -> String {
    let action = match change.action {
        Action::Add => "+ add",
        Action::Change => "~ change",
        Action::Remove => "- remove",
    };
    let kind = match change.kind {
        Part::Source => "source",
        Part::Step => "step",
        Part::Operator => "operator",
        Part::Sink => "sink",
    };
    format!("{action} {kind} {}", one_line(&change.name))
}

fn fate_in_words(fate: Fate) -> &'static str {
    match fate {
        Fate::Kept => "kept",
        Fate::Migrated => "migrated",
        Fate::StartsEmpty => "starts empty",
        Fate::Dropped => "dropped",
        Fate::NeedsRecompute => "needs a recompute",
    }
}

fn details(change: &PlannedChange, is_applied: bool) -> Vec<(&'static str, String)> {
    let mut details = Vec::new();
    if !change.settings.is_empty() {
        details.push(("settings", one_line(&change.settings.join(", "))));
    }
    if let Some(reason) = &change.reason {
        details.push(("why", reason.clone()));
    }
    if let Some(rows) = change.undelivered_rows.filter(|&rows| rows > 0) {
        let is_given_up = change.needs.is_some() || change.state == Some(Fate::Dropped);
        let fate = if is_given_up { "given up" } else { "still to be delivered" };
        details.push(("rows", format!("{} undelivered, {fate}", count(rows))));
    }
    if let Some(consent) = change.needs.as_ref().filter(|_| !is_applied) {
        details.push(("needs", flag(consent)));
    }
    details
}

fn command(plan: &ChangePlan, admin: Option<&Address>) -> String {
    let mut words = vec!["mullion apply".to_owned()];
    for flag in plan.changes.iter().filter_map(|change| change.needs.as_ref()).map(flag) {
        if !words.contains(&flag) {
            words.push(flag);
        }
    }
    words.extend(admin.map(|address| argument("--admin", &address.to_string())));
    words.join(" ")
}

fn flag(consent: &Consent) -> String {
    match consent {
        Consent::DropStep(name) => argument("--drop-step", name),
        Consent::DropSink(name) => argument("--drop-sink", name),
    }
}

/// A flag with its value as a shell takes it. An entry is named after its file, which may hold any character.
fn argument(flag: &str, value: &str) -> String {
    let is_plain = value.chars().all(|it| it.is_ascii_alphanumeric() || "-_.:/".contains(it));
    let separator = if value.starts_with('-') { '=' } else { ' ' };
    match is_plain {
        true => format!("{flag}{separator}{value}"),
        false => format!("{flag}{separator}'{}'", one_line(value).replace('\'', r"'\''")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn change(action: Action, kind: Part, name: &str, state: Option<Fate>) -> PlannedChange {
        PlannedChange {
            kind,
            name: name.into(),
            action,
            settings: Vec::new(),
            state,
            reason: None,
            undelivered_rows: None,
            needs: None,
        }
    }

    fn plan() -> ChangePlan {
        let changes = vec![
            PlannedChange {
                settings: vec!["fields.price".into(), "watermark.delay".into()],
                ..change(Action::Change, Part::Source, "orders", Some(Fate::Kept))
            },
            change(Action::Add, Part::Step, "large", None),
            PlannedChange {
                reason: Some("its key is another\n  than the stored one".into()),
                needs: Some(Consent::DropStep("daily".into())),
                ..change(Action::Change, Part::Step, "daily", Some(Fate::NeedsRecompute))
            },
            PlannedChange {
                undelivered_rows: Some(1200),
                needs: Some(Consent::DropSink("cache".into())),
                ..change(Action::Remove, Part::Sink, "cache", Some(Fate::Dropped))
            },
        ];
        ChangePlan { changes, pause_seconds: Some(0.0015), ..ChangePlan::default() }
    }

    #[test]
    fn a_plan_ends_with_the_command_that_carries_it_out() {
        let expected = "\
~ change source orders  state: kept
    settings  fields.price, watermark.delay
+ add step large
~ change step daily     state: needs a recompute
    why       its key is another
              than the stored one
    needs     --drop-step daily
- remove sink cache     state: dropped
    rows      1,200 undelivered, given up
    needs     --drop-sink cache

Plan: 1 to add, 2 to change, 1 to remove. Nothing has changed yet. To carry it out, run

  mullion apply --drop-step daily --drop-sink cache --admin '[::1]:7171'
";
        assert_eq!(planned(&plan(), "[::1]:7171".parse().ok().as_ref()), expected);
    }

    #[test]
    fn what_was_applied_needs_nothing_more() {
        let text = applied(&plan());
        assert!(text.contains("1,200 undelivered, given up") && !text.contains("--drop"), "{text}");
        assert!(text.ends_with("\nApplied: 1 added, 2 changed, 1 removed. The stream paused for 1.50 ms.\n"));
    }

    #[test]
    fn a_name_stays_one_word_of_the_command() {
        assert_eq!(argument("--drop-step", "a.it's $HOME"), r"--drop-step 'a.it'\''s $HOME'");
        assert_eq!(argument("--drop-step", "-a"), "--drop-step=-a");
    }
}
