import { among } from '../draw.ts';
import { Part } from '../part.ts';
import { openStore } from '../world/storage.ts';

/** A second store, which holds a type's state, or its whole records. */
export class OtherStores extends Part {
  static servers = ['archive'];
  static traits = { archived: among('nothing', 'state', 'type') };

  #archive;

  override async open() {
    this.#archive = await openStore();
  }

  override configure(options, _release, link) {
    options.stores = { archive: link.store('archive', this.#archive) };
  }

  override shape({ traits, options, stateOptions }) {
    if (traits.archived === 'state') stateOptions.store = 'archive';
    if (traits.archived === 'type') options.store = 'archive';
  }
}
