//! The text of `lockd threads`.

use std::collections::{BTreeMap, BTreeSet};

use ratatui::style::{Style, Stylize};
use ratatui::text::Line;

use super::{Lines, Screen, paragraph, stack};
use crate::model::units::{counted, period};
use crate::output::plain;
use crate::output::threads::{Group, IDLE, SLEEPING, Service, Threads};

/// How many frames a group shows, and one at rest.
const DEPTHS: (usize, usize) = (16, 3);
const MOST_NAMES: usize = 4;

pub fn render(threads: &Threads, screen: Screen) -> String {
    let services = threads
        .services
        .iter()
        .map(|one| service(one, screen.columns));
    screen.print(&Vec::from_iter(services).join(&Line::default()))
}

fn noun(groups: &[Group]) -> (&'static str, &'static str) {
    let mut threads = groups.iter().flat_map(|group| &group.threads);
    match (
        threads.clone().any(|thread| thread.tid.is_some()),
        threads.any(|thread| thread.tid.is_none()),
    ) {
        (true, true) => ("task", "tasks"),
        (false, true) => ("goroutine", "goroutines"),
        _ => ("thread", "threads"),
    }
}

fn service(service: &Service, columns: usize) -> Lines {
    let (count, (one, many)) = (
        service.groups.iter().map(|group| group.threads.len()).sum(),
        noun(&service.groups),
    );
    let processes = match service.pids[..] {
        [pid] => format!("process {pid}"),
        _ => format!("{} processes", service.pids.len()),
    };
    let mut lines = vec![Line::from(vec![
        plain::fit(&service.service, columns / 2).bold(),
        format!(": {} in {processes}", counted(count, one, many)).into(),
    ])];
    for note in &service.notes {
        lines.extend(paragraph("Note: ".yellow(), note, Style::new(), columns));
    }
    // Without a line of the program's, an idle stack says no more than its thread's name.
    let is_plain = |group: &&Group| {
        let has_line = group
            .frames
            .iter()
            .any(|frame| frame.own && frame.line.is_some());
        group.doing == IDLE
            && !has_line
            && (group.threads.len() < 3 || !group.frames.iter().any(|frame| frame.own))
    };
    let (plain, shown): (Vec<&Group>, Vec<&Group>) = service.groups.iter().partition(is_plain);
    for one in shown {
        lines.push(Line::default());
        lines.extend(group(one, columns));
    }
    let idle = Vec::from_iter(plain.iter().flat_map(|group| &group.threads));
    if !idle.is_empty() {
        let names = BTreeSet::from_iter(idle.iter().filter_map(|thread| thread.name.clone()));
        lines.extend([
            Line::default(),
            format!(
                "{} idle, with stacks in --json",
                counted(idle.len(), &format!("more {one}"), &format!("more {many}"))
            )
            .into(),
        ]);
        let names = Vec::from_iter(names).join(", ");
        lines.extend(
            paragraph("  ".into(), &names, Style::new().dim(), columns)
                .into_iter()
                .filter(|_| !names.is_empty()),
        );
    }
    lines
}

fn group(group: &Group, columns: usize) -> Lines {
    let (one, many) = noun(std::slice::from_ref(group));
    let waited = Vec::from_iter(
        group
            .threads
            .iter()
            .filter_map(|thread| thread.waited_seconds),
    );
    let waited = match (
        waited.first().map(|&most| period(most)),
        waited.last().map(|&least| period(least)),
    ) {
        (Some(most), _) if most == "0" => String::new(),
        (Some(most), Some(least)) if most != least && least != "0" => {
            format!(", for at least {least} to {most}")
        }
        (Some(most), Some(least)) if most != least => format!(", the first for at least {most}"),
        (Some(most), _) => format!(", for at least {most}"),
        _ => String::new(),
    };
    let style = match group.state {
        "lock" | "pool" | "unexplained" => Style::new().yellow().bold(),
        "rest" => Style::new(),
        _ => Style::new().bold(),
    };
    let title = format!(
        "{} {}{waited}",
        counted(group.threads.len(), one, many),
        group.doing
    );
    let mut lines = paragraph("".into(), &title, style, columns);
    let names = group
        .threads
        .iter()
        .filter_map(|thread| match thread.goroutine {
            Some(id) => Some(id.to_string()),
            None => Some(format!("{} ({})", thread.name.as_ref()?, thread.tid?)),
        });
    lines.extend(paragraph(
        "  ".into(),
        &some_of(names.collect()),
        Style::new().dim(),
        columns,
    ));
    let mut peers: BTreeMap<&str, usize> = BTreeMap::new();
    for peer in group
        .threads
        .iter()
        .filter_map(|thread| thread.peer.as_deref())
    {
        *peers.entry(peer).or_default() += 1;
    }
    if !peers.is_empty() {
        let mut peers = Vec::from_iter(peers);
        peers.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
        let peers = peers.into_iter().map(|(peer, count)| match count {
            1 => peer.into(),
            _ => format!("{peer} ({count})"),
        });
        lines.extend(paragraph(
            "  on ".into(),
            &some_of(peers.collect()),
            Style::new().cyan(),
            columns,
        ));
    }
    let depth = if group.state == "rest" && group.doing != SLEEPING {
        DEPTHS.1
    } else {
        DEPTHS.0
    };
    lines.extend(stack::frames(&group.frames, depth, columns));
    lines
}

fn some_of(all: Vec<String>) -> String {
    let shown = all[..all.len().min(MOST_NAMES)].join(", ");
    match all.len().saturating_sub(MOST_NAMES) {
        0 => shown,
        rest => format!("{shown} and {rest} more"),
    }
}
