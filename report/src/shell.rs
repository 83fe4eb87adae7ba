//! What every page has around its content.

use maud::{DOCTYPE, Markup, PreEscaped, html};

/// A server must offer this as `page.js`, beside the dashboard.
pub const SCRIPT: &str = include_str!("page.js");
const STYLE: &str = include_str!("page.css");
const ICON: &str = "data:image/svg+xml,%3Csvg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 16 16'%3E\
                    %3Cpath d='M1 14l5-7 3 3 6-8' fill='none' stroke='%232f7fe0' stroke-width='2.5'/%3E%3C/svg%3E";

pub enum Script {
    /// The script is in the page, which suits a file.
    Inline,
    /// The page links to the script, which suits a server, whose security policy forbids inline scripts.
    Linked,
}

pub fn document(title: &str, script: Script, body: &Markup) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) " · covey" }
                link rel="icon" href=(ICON);
                style { (PreEscaped(STYLE)) }
            }
            body {
                (body)
                @match script {
                    Script::Inline => script { (PreEscaped(SCRIPT)) },
                    Script::Linked => script src="page.js" {},
                }
            }
        }
    };
    page.into_string()
}
