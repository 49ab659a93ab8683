//! Counts a JSON body by following its [`Shape`]. A repeated list counts each time.

use std::mem;

use super::json_scanner::{Container, Listener, Scanner, Value};
use super::json_shapes::{Shape, field};
use super::tally_sheet::TallySheet;
use super::{Cause, CountError};
use crate::search::Action;
use crate::search::indexes::{ANY, Indexes};

#[derive(Clone)]
pub(super) struct JsonBatch {
    scanner: Scanner,
    position: Position,
}

impl JsonBatch {
    pub(super) fn new(root: &'static Shape) -> Self {
        let position = Position {
            root,
            parents: Vec::new(),
            field: &Shape::Ignored,
            ignored_depth: 0,
            item: Item::default(),
            charged_bytes: 0,
        };
        Self {
            scanner: Scanner::new(),
            position,
        }
    }

    pub(super) fn push(&mut self, text: &[u8], sheet: &mut TallySheet) -> Result<(), CountError> {
        self.scanner.push(
            text,
            &mut Walker {
                at: &mut self.position,
                sheet,
            },
        )
    }

    /// Gives the bytes that no item has been charged.
    pub(super) fn finish(&self) -> Result<u64, CountError> {
        Ok(self.scanner.finish()? - self.position.charged_bytes)
    }

    pub(super) fn unfiled(&self) -> (Option<Action>, u64) {
        (self.position.item.action, self.position.item.operations)
    }
}

#[derive(Clone)]
struct Position {
    root: &'static Shape,
    /// The open containers that matter, outermost first.
    parents: Vec<&'static Shape>,
    /// The shape of the value that follows the latest key.
    field: &'static Shape,
    /// How many containers are open inside one that does not matter, itself included.
    ignored_depth: usize,
    /// The open item. In a format without items, the whole body.
    item: Item,
    charged_bytes: u64,
}

#[derive(Clone, Default)]
struct Item {
    key: Option<String>,
    index: Indexes<'static>,
    action: Option<Action>,
    operations: u64,
}

struct Walker<'a> {
    at: &'a mut Position,
    sheet: &'a mut TallySheet,
}

impl Position {
    fn next_shape(&self) -> &'static Shape {
        match self.parents.last() {
            _ if self.ignored_depth > 0 => &Shape::Ignored,
            None => self.root,
            Some(Shape::List(element)) => element,
            Some(Shape::Documents) => &Shape::Operation,
            Some(_) => self.field,
        }
    }
}

impl Listener for Walker<'_> {
    fn wants_text(&self) -> bool {
        self.at.ignored_depth == 0
            && matches!(
                self.at.parents.last(),
                Some(Shape::Object(_) | Shape::Item(..))
            )
    }

    fn key(&mut self, key: Option<&str>) {
        if self.at.ignored_depth == 0
            && let Some(Shape::Object(fields) | Shape::Item(_, fields)) = self.at.parents.last()
        {
            self.at.field = field(fields, key);
        }
    }

    fn value(&mut self, value: Value<'_>) -> Result<(), Cause> {
        let at = &mut *self.at;
        let shape = at.next_shape();
        let opens = usize::from(matches!(value, Value::Open(_)));
        match (shape, value) {
            (Shape::Ignored, _) => at.ignored_depth += opens,
            (Shape::List(_) | Shape::Documents, Value::Open(Container::Array))
            | (Shape::Object(_), Value::Open(Container::Object)) => at.parents.push(shape),
            (Shape::Operation, _) | (Shape::Documents, Value::Open(Container::Object)) => {
                at.item.operations += 1;
                at.ignored_depth += opens;
            }
            (Shape::Item(action, _), Value::Open(Container::Object)) => {
                at.item.action = *action;
                at.parents.push(shape);
            }
            (Shape::IndexName, Value::String(name)) if at.item.index.names().is_empty() => {
                at.item.index.add(name.unwrap_or(ANY).to_owned().into());
            }
            (Shape::ActionName(parse), Value::String(name)) if at.item.action.is_none() => {
                at.item.action = Some(parse(name.unwrap_or_default()));
            }
            (Shape::ApiKey, Value::String(Some(key))) if at.item.key.is_none() => {
                at.item.key = Some(key.to_owned());
            }
            (Shape::ApiKey, Value::String(_)) => {
                return Err("expected the API key of a search once, and under 8 KiB");
            }
            // The server then takes the request's key.
            (Shape::ApiKey, _) => at.ignored_depth += opens,
            (Shape::IndexName | Shape::ActionName(_), _) => {
                return Err("expected the index and the action of an item as strings, once each");
            }
            (_, Value::Null) => {}
            (Shape::List(_), _) => return Err("expected an array"),
            // Servers built on serde also take an array for an object, with its fields in order.
            _ => return Err("expected an object"),
        }
        Ok(())
    }

    fn close(&mut self, offset: u64) -> Result<(), Cause> {
        let at = &mut *self.at;
        if at.ignored_depth > 0 {
            at.ignored_depth -= 1;
        } else if let Some(Shape::Item(..)) = at.parents.pop() {
            let item = mem::take(&mut at.item);
            let sheet = match item.key.filter(|key| !key.is_empty()) {
                Some(key) => self.sheet.for_key(key)?,
                None => self.sheet,
            };
            sheet.open_item(item.index.names(), item.action, item.operations.max(1))?;
            sheet.add_bytes(offset - at.charged_bytes);
            at.charged_bytes = offset;
        }
        Ok(())
    }
}
